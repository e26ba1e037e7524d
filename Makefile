.PHONY: demo test lint

# Flags for the demo, as in `make demo ARGS="--seconds 60"`.
ARGS ?=

demo:
	server=$${SKEWD_NATS_SERVER:-$$(scripts/nats-server-path)} && \
	SKEWD_NATS_SERVER=$$server cargo run --locked -- demo $(ARGS)

test:
	cargo test --locked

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
