.PHONY: demo test test-integrations lint

# Flags for the demo, as in `make demo ARGS="--seconds 60"`.
ARGS ?=

demo:
	server=$${SKEWD_NATS_SERVER:-$$(scripts/nats-server-path)} && \
	SKEWD_NATS_SERVER=$$server cargo run --locked -- demo $(ARGS)

test:
	cargo test --locked

# Against other programs, which must be on the PATH. On Debian: apt-get install prometheus nats-server
test-integrations:
	cargo test --locked --test suite -- --ignored deploy::
	server=$$(PATH=$$PATH:/usr/sbin command -v nats-server) && $$server --version && \
	SKEWD_NATS_SERVER=$$server cargo test --locked --test suite -- deploy:: faults:: jetstream:: security:: service::

lint: .tools/python/installed
	cargo fmt --check
	cargo clippy --locked --all-targets -- --deny warnings
	npx --yes @bufbuild/buf@1.76.0 lint proto
	.tools/python/bin/ruff check examples
	.tools/python/bin/mypy --strict --cache-dir .tools/mypy-cache examples

.tools/python/installed: scripts/python-tools.txt
	python3 -m venv .tools/python
	.tools/python/bin/pip install --quiet --disable-pip-version-check --requirement $<
	touch $@
