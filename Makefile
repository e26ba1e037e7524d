.PHONY: demo test lint

# Flags for the demo, as in `make demo ARGS="--seconds 60"`.
ARGS ?=

demo:
	server=$${SKEWD_NATS_SERVER:-$$(scripts/nats-server-path)} && \
	SKEWD_NATS_SERVER=$$server cargo run --locked -- demo $(ARGS)

test:
	cargo test --locked

lint:
	cargo fmt --check
	cargo clippy --locked --all-targets -- --deny warnings
	npx --yes @bufbuild/buf@1.76.0 lint proto
