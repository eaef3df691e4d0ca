.DEFAULT_GOAL := help
.PHONY: help build demo test lint bench crds cluster-up cluster-down

CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
GLEANER := $(TARGET)/debug/gleaner
CRDS := gcpolicies cacheshards

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-13s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build the binaries into target/debug
	$(CARGO) build --locked

demo: ## Watch a policy reclaim space on four local nodes
	@e2e/deps.sh demo
	$(CARGO) build --locked
	@mkdir -p target
	@e2e/demo.sh

test: ## Get what the tests need, and run them all
	@e2e/deps.sh test
	@e2e/cluster/build.sh >/dev/null
	$(CARGO) build --locked
	$(CARGO) test --locked --no-fail-fast

lint: ## Check formatting and run every linter
	@e2e/deps.sh lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	shellcheck .ci/run $$(find e2e -name '*.sh')
	test -z "$$(gofmt -l e2e/cluster)"
	e2e/cluster/build.sh vet

crds: build ## Regenerate crds/*.yaml from the Rust types
	for crd in $(CRDS); do $(GLEANER) crds $$crd >crds/$$crd.yaml; done

bench: ## Run the benchmarks, as root; BENCH="sweep scale" picks some
	@e2e/deps.sh bench
	@e2e/cluster/build.sh >/dev/null
	$(CARGO) build --locked --release
	$(CARGO) bench --locked --bench bench -- $(BENCH)

cluster-up: ## Start a control plane on loopback, with its kubeconfig in target/cluster
	@e2e/cluster/ctl.sh up target/cluster

cluster-down: ## Stop it and delete its state
	@e2e/cluster/ctl.sh down target/cluster
