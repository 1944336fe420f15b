# Every target needs Rust, and sets up the rest itself. e2e/tools/path says which tools need Go.

PACKAGES := apache2-utils binutils bsdutils bzip2 cpio curl docker-registry dosfstools faketime fdisk git jq libtss2-tcti-swtpm0 \
	lua-check lua-dkjson lua5.1 lz4 lzop mtools nginx-light openssl ovmf prometheus python3-jsonschema qemu-system-x86 \
	python3-cryptography python3-importlib-resources python3-pefile python3-zstandard sbsigntool \
	shellcheck skopeo strace swtpm time tpm2-tools xz-utils zstd
# The Go programs in e2e/tools that are written here.
GO_PROGRAMS := kstatus readers registry tfvars
TOOLS := cosign oras versitygw $(GO_PROGRAMS) etcd kube-apiserver kubectl helm
SCRIPTS := .ci/run .ci/release/* charts/generate e2e/container e2e/mutants e2e/pod/guest-root e2e/pod/images e2e/pod/init \
	e2e/tools/boot-parts e2e/tools/chain-parts e2e/tools/from-* e2e/tools/install e2e/tools/path
# The modules of tests/cli that run no program that is built with Go.
QUICK_CLI_TESTS := export:: log:: manifests:: measure:: messages:: ranges:: resolve:: transport:: usage::
FUZZ_SECONDS ?= 180
MUTANTS ?= 100
# Nobody debugs the tools, and with these Go builds them a fifth faster.
export GOGC ?= 400
export GOFLAGS += -gcflags=all=-dwarf=false
# Cargo would otherwise share the two jobs of `make test`, however many cores there are.
export CARGO_MAKEFLAGS :=
# Tests often wait for a server, so a small machine runs more of them at once than it has cores.
TEST_THREADS ?= $(shell printf '%s\n' 4 "$$(nproc)" | sort -n | tail -n 1)
# With NODEIMAGE_CORPUS set, the tests on other projects' data run too.
TEST_FLAGS := --test-threads $(TEST_THREADS) $(if $(NODEIMAGE_CORPUS),--include-ignored)

.PHONY: help demo cluster check test test-newest test-oldest packages tools boots pod flux cluster-api quick-lint lint advisories generate \
	bench container fuzz mutants dist sign push

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-12s %s\n", $$1, $$2 }' Makefile

demo: ## Watch an upgrade and a refusal on a local API server
	@cargo build --locked --bin nodeimage --example demo
	@cargo run --locked --quiet --example demo

cluster: ## Start a local cluster for docs/tutorial.md
	@cargo build --locked --bin nodeimage --example demo
	@cargo run --locked --quiet --example demo -- --stay

check: quick-lint ## Run the lints and the tests that need no Go build
	cargo test --locked --lib
	cargo test --locked --test cli -- $(QUICK_CLI_TESTS) --skip ::bucket

# Side by side, the lints and the tools each compute while the other downloads.
test: packages ## Run the lints, the tests and the demo
	$(MAKE) --jobs 2 lint tools
	cargo test --locked --no-fail-fast -- $(TEST_FLAGS)
	$(MAKE) demo

test-newest: export NODEIMAGE_KUBERNETES = newest
test-newest: tools ## Run the e2e suite against the newest Kubernetes, built from source
	cargo test --locked --test e2e -- $(TEST_FLAGS)

test-oldest: export NODEIMAGE_KUBERNETES = oldest
test-oldest: tools ## Run the e2e suite against the oldest Kubernetes that is supported
	cargo test --locked --test e2e -- $(TEST_FLAGS)

packages:
	e2e/tools/install $(PACKAGES)

tools: packages
	for tool in $(TOOLS); do e2e/tools/path $$tool || exit; done
	e2e/tools/boot-parts

boots: packages ## Boot every chain that measure predicts in QEMU
	e2e/tools/install qemu-efi-aarch64 qemu-system-arm
	cargo test --locked --test boots

pod: packages ## Run the chart and the image on a real kubelet in QEMU, as root
	e2e/tools/install buildah e2fsprogs
	for tool in cosign etcd kube-apiserver kube-controller-manager kube-scheduler kubelet kubectl helm; do \
		e2e/tools/path $$tool || exit; \
	done
	cargo test --locked --test pod -- --test-threads 1 --nocapture

flux: packages ## Take a commit through Flux's own controllers
	for tool in etcd helm source-controller kustomize-controller; do e2e/tools/path $$tool || exit; done
	cargo test --locked --test flux -- --nocapture

cluster-api: packages ## Move a MachineDeployment under Cluster API's own controllers
	for tool in etcd helm cluster-api; do e2e/tools/path $$tool || exit; done
	cd e2e/tools/cluster-api && test -z "$$(gofmt -l .)" && CGO_ENABLED=0 go vet .
	cargo test --locked --test cluster_api -- --nocapture

quick-lint: packages
	cargo fmt --all --check
	cargo fmt --manifest-path .fuzz/Cargo.toml --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	cargo clippy --locked --manifest-path .fuzz/Cargo.toml --target-dir target -- --deny warnings
	shellcheck $(SCRIPTS)
	luacheck --quiet --std lua51 examples/argocd e2e/argo-health.lua
	promtool test rules e2e/alerts_test.yaml

lint: quick-lint ## Run every lint
	"$$(e2e/tools/path cargo-deny)" --locked check licenses sources bans
	"$$(e2e/tools/path actionlint)"
	for program in $(GO_PROGRAMS); do \
		(cd e2e/tools/$$program && test -z "$$(gofmt -l .)" && CGO_ENABLED=0 go vet .) || exit; \
	done
	"$$(e2e/tools/path helm)" lint --strict charts/nodeimage-operator --set image.repository=localhost/nodeimage
	charts/generate --check

advisories: ## Look the dependencies up in RustSec's advisories, which it fetches from GitHub
	"$$(e2e/tools/path cargo-deny)" --locked check advisories

generate: ## Write the CRDs and the kustomization anew, after a change to src/api or the chart
	cargo run --locked --quiet -- crds --output-dir crds
	charts/generate

# ONLY=fleet, revoke, nodes, latency, failover, churn, pools, verifier, resolve, verify, scaling, history, pull, ranges, measure or size runs one part.
bench: export NODEIMAGE_KUBERNETES = newest
bench: packages ## Measure the figures of docs/performance.md
	cargo bench --locked --bench targets -- $(ONLY)

container: ## Build the Dockerfile with buildah, as root, and check the image
	e2e/tools/install buildah
	e2e/container

fuzz: ## Fuzz the parsers
	cargo fuzz --version || cargo install --locked cargo-fuzz
	for target in $$(cargo fuzz list --fuzz-dir .fuzz); do \
		mkdir -p .fuzz/corpus/$$target && \
		cargo fuzz run --fuzz-dir .fuzz --sanitizer none $$target .fuzz/corpus/$$target .fuzz/seeds/$$target -- \
			-max_total_time=$(FUZZ_SECONDS) -timeout=5 || exit; \
	done

mutants: ## Count how many deliberate faults the tests notice
	cargo mutants --version || cargo install --locked cargo-mutants
	e2e/mutants $(MUTANTS)

dist: ## Build the binary, the image, the chart and the SBOM of a release into dist/, and try them
	e2e/tools/install binutils buildah
	cargo cyclonedx --version || cargo install --locked --debug cargo-cyclonedx@0.5.10
	.ci/release/build
	.ci/release/check

sign: ## Write and sign the checksums of dist/, with COSIGN_KEY or else keyless
	.ci/release/sign

push: ## Push the image and the chart in dist/ below REGISTRY, and sign them
	e2e/tools/install buildah
	.ci/release/push
