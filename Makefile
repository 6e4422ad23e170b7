# Every target installs what it needs. `cargo build` alone works too, but compiles RocksDB's C++ once
# for each profile and checkout, where these do so once for each machine.

CARGO := scripts/cargo
TARN := $(or $(CARGO_TARGET_DIR),target)/release/tarn
# Where there is Python and Java.
FOREIGN := bench/peers tests/interop
CONSOLE := gateway/src/console

.PHONY: build demo dist test interop upgrade-test soak lint bench scale metadata failover tenants tiers

build:
	$(CARGO) build --locked --release

demo: build
	scripts/demo $(TARN)

dist: build
	scripts/dist $(TARN) $(dir $(TARN))../dist

test:
	scripts/require mount mkfs.ext4 setfacl openssl
	$(CARGO) test --locked --workspace

# With other projects' servers and clients, on loopback.
interop:
	scripts/require chromium ip systemd-analyze man
	peers=$$(scripts/peers) && PATH=$$peers:$$PATH HADOOP_JARS=$$peers/../jars \
	  $(CARGO) test --locked --workspace --test interop -- $(TESTS)

# The procedure of docs/upgrades.md, from the first release to this checkout. It needs the repository's history.
upgrade-test:
	first=$$(scripts/release 0f6c193) && TARN_FIRST_RELEASE=$$first $(CARGO) test --locked --workspace --test upgrade

# Random faults for this long, from a random seed unless TARN_SEED is set.
MINUTES ?= 30
soak:
	scripts/require mount mkfs.ext4
	TARN_SOAK_MINUTES=$(MINUTES) TARN_SEED=$${TARN_SEED:-$$$$} \
	  $(CARGO) test --locked --workspace --test e2e under_every_kind_of

lint:
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets --test interop --test upgrade -- -D warnings
	scripts/require shellcheck
	shellcheck scripts/* .ci/run deploy/systemd/install.sh tests/interop/deploy/stand-ins/* tests/upgrade/stand-ins/*
	peers=$$(scripts/peers) && $$peers/ruff check --no-cache $(FOREIGN) && $$peers/ruff format --no-cache --check $(FOREIGN) && \
	  $$peers/mypy --strict --cache-dir /dev/null bench/peers && \
	  $$peers/tsc --project $(CONSOLE) && \
	  NODE_PATH=$$peers/../node_modules $$peers/eslint --max-warnings 0 --config $(CONSOLE)/eslint.config.cjs $(CONSOLE)/page && \
	  java -Dorg.checkstyle.google.severity=error -cp "$$peers/../lint-jars/*" \
	    com.puppycrawl.tools.checkstyle.Main -c /google_checks.xml $(FOREIGN)

# Beside HDFS and SeaweedFS, for docs/comparison.md. Needs 30 GiB of free disk, and 45 for its largest file.
bench: build
	scripts/require fio
	peers=$$(scripts/peers) && PATH=$(abspath $(dir $(TARN))):$$peers:$$PATH HADOOP_JARS=$$peers/../jars \
	  python3 -B bench/peers/compare.py --out $(dir $(TARN))bench $(OPTIONS)

# The figures of docs/performance.md. Needs 45 GiB of free disk.
scale:
	$(CARGO) bench --locked --bench scale

# The figures on many files and rings in docs/performance.md and docs/scaling.md.
metadata:
	$(CARGO) bench --locked --bench metadata

# The stalls in docs/reliability.md.
failover:
	$(CARGO) bench --locked --bench failover

# The figures on quotas and encryption in docs/performance.md.
tenants:
	$(CARGO) bench --locked --bench tenants

# The figures on packs, small appends and transient data in docs/performance.md.
tiers:
	$(CARGO) bench --locked --bench tiers
