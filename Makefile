# Every target installs what it needs. `cargo build` alone works too, but compiles RocksDB's C++ once
# for each profile and checkout, where these do so once for each machine.

CARGO := scripts/cargo
TARN := $(or $(CARGO_TARGET_DIR),target)/release/tarn

.PHONY: build demo test lint scale

build:
	$(CARGO) build --locked --release

demo: build
	scripts/demo $(TARN)

test:
	$(CARGO) test --locked --workspace

lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	scripts/require shellcheck
	shellcheck scripts/* .ci/run

# The figures of docs/performance.md. Needs 45 GiB of free disk.
scale:
	$(CARGO) bench --locked --bench scale
