"""Prints SPX's surface as a pandas frame, then its 30-day volatility until the first alert.

    pip install nats-py pandas protobuf
    python3 examples/subscribe.py [URL]
"""

import asyncio
import subprocess
import sys
import time
from collections.abc import AsyncIterator
from typing import Any

import nats
import pandas as pd
from google.protobuf import descriptor_pb2, message_factory
from nats.aio.msg import Msg

# This needs skewd on the PATH. A larger program would compile `skewd schema --out DIR` once.
SCHEMA = descriptor_pb2.FileDescriptorSet.FromString(subprocess.check_output(["skewd", "schema", "--descriptors"]))
TYPES: dict[str, Any] = message_factory.GetMessages(SCHEMA.file)


def is_usable(header: Any) -> bool:
    """A daemon that has died cannot say so, which is why the time counts too."""
    good = header.DESCRIPTOR.file.enum_types_by_name["Status"].values_by_name["STATUS_GOOD"].number
    return bool(header.status == good and time.time_ns() < header.valid_until.ToNanoseconds())


def frame(surface: Any) -> pd.DataFrame:
    rows = [
        (expiry.root, pd.Timestamp(expiry.expiry.ToNanoseconds(), tz="UTC"), expiry.forward, strike, volatility)
        for expiry in surface.slices
        for strike, volatility in zip(expiry.grid.strikes, expiry.grid.volatilities, strict=True)
    ]
    return pd.DataFrame(rows, columns=["root", "expiry", "forward", "strike", "volatility"])


async def print_surfaces(messages: AsyncIterator[Msg]) -> None:
    is_first = True
    async for message in messages:
        surface = TYPES["skewd.v1.Surface"].FromString(message.data)
        month = next((each for each in surface.constant_maturities if each.days == 30), None)
        if month and is_usable(surface.header):
            if is_first:
                print(frame(surface))
            is_first, mark = False, " (simulated)" if surface.header.simulated else ""
            print(f"30-day volatility: {month.summary.atm_volatility:.2%}{mark}")


async def main(url: str) -> None:
    async with await nats.connect(url) as client, asyncio.TaskGroup() as tasks:
        surfaces, alerts = await client.subscribe("skewd.surfaces.SPX"), await client.subscribe("skewd.alerts.SPX.*")
        printing = tasks.create_task(print_surfaces(surfaces.messages))
        print("Alert:", TYPES["skewd.v1.Alert"].FromString((await anext(alerts.messages)).data).message)
        printing.cancel()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1] if len(sys.argv) > 1 else "nats://127.0.0.1:4222"))
