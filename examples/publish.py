"""Publishes made-up SPX quotes to skewd once a second, with nothing but the standard library.

    python3 examples/publish.py [HOST:PORT] [SECONDS]
"""

import json
import math
import socket
import sys
import time
from datetime import datetime, timedelta, timezone
from statistics import NormalDist

FORWARD, RATE = 5000.0, 0.043


def quotes(strike: float, years: float) -> list[dict[str, object]]:
    """The call and the put at one strike. Put your own system's bids and offers here."""
    total = (0.18 - 0.1 * math.log(strike / FORWARD)) * math.sqrt(years)
    d1 = math.log(FORWARD / strike) / total + total / 2
    call = FORWARD * NormalDist().cdf(d1) - strike * NormalDist().cdf(d1 - total)
    values = {"RIGHT_CALL": call, "RIGHT_PUT": call - FORWARD + strike}
    discount = math.exp(-RATE * years)
    return [
        {"strike": strike, "right": right, "bid": max(discount * value - 0.3, 0), "ask": discount * value + 0.3}
        for right, value in values.items()
    ]


def snapshot(sequence: int) -> dict[str, object]:
    """A QuoteBatch that replaces all earlier quotes. Without "snapshot" it would only update them."""
    now = datetime.now(timezone.utc)
    series = [
        {
            "root": "SPXW",
            "expiryDate": (now + timedelta(days)).date().isoformat(),
            "quotes": [quote for strike in range(4000, 6001, 50) for quote in quotes(strike, days / 365)],
        }
        for days in (60, 180, 360)
    ]
    return {"time": now.isoformat(), "sequence": sequence, "snapshot": {}, "series": series}


def main() -> None:
    host, port = (sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:4222").rsplit(":", 1)
    with socket.create_connection((host, int(port))) as nats, nats.makefile("rb") as replies:
        nats.sendall(b'CONNECT {"verbose": false}\r\n')
        for sequence in range(1, 1 + int(sys.argv[2] if len(sys.argv) > 2 else 60)):
            payload = json.dumps(snapshot(sequence)).encode()
            nats.sendall(b"PUB skewd.quotes.SPX %d\r\n%b\r\nPING\r\n" % (len(payload), payload))
            while (reply := replies.readline()) != b"PONG\r\n":
                if not reply or reply.startswith(b"-ERR"):
                    sys.exit(f"the server refused: {reply!r}")
                if reply == b"PING\r\n":
                    nats.sendall(b"PONG\r\n")
            time.sleep(1)


if __name__ == "__main__":
    main()
