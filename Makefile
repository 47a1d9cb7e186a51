# `run` and `test` need only Rust and a C compiler. The other targets install what they need, on Debian or Ubuntu.

CARGO ?= cargo
# Passed on: `make run ARGS='--shards 1'`, `make test ARGS=expiry`, `make bench ARGS='memory --rounds 1'`.
ARGS ?=
# For `make chaos`: release or dev.
PROFILE ?= release

TARGET := $(or $(CARGO_TARGET_DIR),target)
PEERS := $(or $(PICKET_TEST_PEERS),$(HOME)/.cache/picket-peers)
PROGRAMS := -p picket -p picket-node -p picket-sentinel -p picket-proxy

.PHONY: help run test fuzz lint interop chaos containers bench dist docs build release peers

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-11s %s\n", $$1, $$2 }' Makefile

run: release ## Start a cluster on this machine
	@exec $(TARGET)/release/picket up $(ARGS)

test: build ## Run the unit, property, simulation and black-box tests
	$(CARGO) test --locked --workspace --no-fail-fast $(ARGS)

fuzz: build ## Run each fuzzer for FUZZ_SECONDS (60), from a random seed
	FUZZ_SECONDS=$(or $(FUZZ_SECONDS),60) $(CARGO) test --locked --workspace --test fuzz $(ARGS)

lint: peers ## Check the Rust, Python and shell sources
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings
	$(CARGO) clippy --locked --workspace --test '*' -- -D warnings
	$(PEERS)/bin/ruff check .
	$(PEERS)/bin/ruff format --check .
	$(PEERS)/bin/shellcheck .ci/run deploy/package/debian/p* $$(git ls-files '*.sh')

interop: build peers ## Test against real Valkey and Redis servers, clients and tools
	@tests/interop/apt-install.sh chromium
	$(CARGO) test --locked --workspace --test interop $(ARGS)

chaos: peers ## Kill, wipe, freeze and partition a cluster under load, and check what its clients saw
	@tests/interop/apt-install.sh iproute2 nftables
	$(CARGO) build --locked --profile $(PROFILE) $(if $(filter dev,$(PROFILE)),--workspace,$(PROGRAMS) -p picket-tests)
	PATH="$$PATH:/usr/sbin" $(TARGET)/$(PROFILE:dev=debug)/picket-chaos $(ARGS)

containers: build peers ## Test the image, the Compose file and the Kubernetes manifests under faults
	@if docker info >/dev/null 2>&1; then $(CARGO) test --locked --workspace --test containers $(ARGS); \
	else echo "Skipped the container tests: no Docker engine is running."; fi

docs: ## Write the reference pages that come from the command and directive tables
	WRITE_DOCS=1 $(CARGO) test --locked -p picket-node --test manual

dist: release ## Make a tarball and a Debian package in target/dist
	@deploy/package/build.sh $(TARGET)/release $(TARGET)/dist

bench: peers ## Measure Picket beside Valkey and Redis
	$(CARGO) build --locked --release $(PROGRAMS) -p picket-tests
	$(TARGET)/release/picket-bench $(ARGS)

build:
	$(CARGO) build --locked --workspace

release:
	$(CARGO) build --locked --release $(PROGRAMS)

peers:
	@tests/interop/install.sh
