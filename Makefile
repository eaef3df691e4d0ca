.DEFAULT_GOAL := help
.PHONY: help build demo check test test-layouts lint bench crds image dist cluster-up cluster-down

CARGO ?= cargo
TARGET := $(or $(CARGO_TARGET_DIR),target)
GLEANER := $(TARGET)/debug/gleaner
CRDS := gcpolicies cacheshards
HELM = $$(command -v helm || echo $$(e2e/cluster/build.sh)/helm)
CARGO_DENY = $${XDG_CACHE_HOME:-$$HOME/.cache}/gleaner/cargo-deny/bin/cargo-deny
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)

# The image's name, without its tag.
IMAGE ?= localhost/gleaner
PROFILE ?= release
OUT := $(PROFILE:dev=debug)
CONTEXT := target/image/$(OUT)

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-13s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

build: ## Build the binaries into target/debug
	$(CARGO) build --locked

demo: ## Watch a policy reclaim space on four local nodes
	@e2e/deps.sh demo
	$(CARGO) build --locked
	@mkdir -p target
	@e2e/demo.sh

# The tests spend much of their time waiting, so they get one more thread than there are cores.
check test: export RUST_TEST_THREADS ?= $(shell echo $$(($$(nproc) + 1)))

# The filters leave out the tests that drive other programs, such as Bazel or an S3 server.
check: ## Run the tests that need no cluster, no root and no other program
	GLEANER_SKIP_ROOT_TESTS=1 $(CARGO) test --locked --no-fail-fast --lib \
	  $(addprefix --test ,commands formats simulation engine store sweep) -- --quiet --skip tools:: --skip in_a_bucket

test: ## Get what the tests need, and run them all
	@e2e/deps.sh test
	@e2e/cluster/build.sh >/dev/null
	$(MAKE) image PROFILE=dev IMAGE=localhost/gleaner
	$(CARGO) build --locked
	$(CARGO) test --locked --no-fail-fast

# Each cache is swept with this many limits on age, and up to twice as many on size.
test-layouts: export GLEANER_CUT_OFFS ?= 20

test-layouts: ## Test each layout with its real tool at many limits; TOOLS="npm pip" picks some
	@e2e/deps.sh layouts $(TOOLS)
	$(CARGO) test --locked --test sweep -- --include-ignored --show-output $(or $(TOOLS:%=tools::%),tools::)

lint: ## Check formatting and run every linter
	@e2e/deps.sh lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	$(CARGO_DENY) --offline --locked check licenses bans
	shellcheck .ci/run $$(find e2e -name '*.sh')
	test -z "$$(gofmt -l e2e/cluster)"
	e2e/cluster/build.sh vet
	$(HELM) lint --quiet --strict charts/gleaner

crds: build ## Regenerate crds/*.yaml and docs/fields.md from the Rust types
	for crd in $(CRDS); do $(GLEANER) crds $$crd >crds/$$crd.yaml; done
	$(GLEANER) crds --fields >docs/fields.md

image: ## Build the image, as target/image/release/gleaner.tar; IMAGE=NAME names it
	mkdir -p $(CONTEXT)/bin
	RUSTC_WORKSPACE_WRAPPER=$(CURDIR)/e2e/static-rustc.sh $(CARGO) build --locked --profile $(PROFILE)
	cp $(TARGET)/$(OUT)/gleaner $(TARGET)/$(OUT)/gleaner-agent $(CONTEXT)/bin/
	e2e/image.sh Dockerfile $(CONTEXT)/bin $(IMAGE):$(VERSION) $(CONTEXT)/gleaner.tar

dist: image ## Put the binaries, the image, the chart and a plain manifest in target/dist; VALUES=FILE shapes the manifest
	rm -rf target/dist && mkdir -p target/dist
	cp $(CONTEXT)/bin/* target/dist/
	ln -s gleaner target/dist/kubectl-gleaner
	cp $(CONTEXT)/gleaner.tar target/dist/gleaner-image-$(VERSION).tar
	$(HELM) package charts/gleaner --destination target/dist
	{ cat charts/namespace.yaml && $(HELM) template gleaner target/dist/gleaner-$(VERSION).tgz --namespace gleaner \
	  --set image.repository=$(IMAGE) $(VALUES:%=--values %); } >target/dist/install.yaml

bench: ## Run the benchmarks, as root; BENCH="sweep scale" picks some
	@e2e/deps.sh bench
	@e2e/cluster/build.sh >/dev/null
	$(CARGO) build --locked --release
	$(CARGO) bench --locked --bench bench -- $(BENCH)

cluster-up: ## Start a control plane on loopback, with its kubeconfig in target/cluster
	@e2e/cluster/ctl.sh up target/cluster

cluster-down: ## Stop it and delete its state
	@e2e/cluster/ctl.sh down target/cluster
