# Every target needs Rust and Go, and sets up the rest itself.

PACKAGES := apache2-utils binutils cpio curl docker-registry dosfstools faketime fdisk git lua-check lua-dkjson lua5.1 mtools \
	nginx-light openssl ovmf prometheus python3-jsonschema qemu-system-x86 shellcheck skopeo strace swtpm time zstd
# The Go programs in e2e/tools that are written here.
GO_PROGRAMS := kstatus readers registry tfvars
FUZZ_SECONDS ?= 180
MUTANTS ?= 100

.PHONY: demo cluster test test-oldest flux lint generate bench container fuzz mutants

demo:
	@cargo build --locked --bin nodeimage --example demo
	@cargo run --locked --quiet --example demo

cluster:
	@cargo build --locked --bin nodeimage --example demo
	@cargo run --locked --quiet --example demo -- --stay

# With NODEIMAGE_CORPUS set, the tests on other projects' data run too.
test: lint
	for tool in etcd cosign helm oras versitygw $(GO_PROGRAMS); do e2e/tools/path $$tool || exit; done
	e2e/tools/boot-parts
	cargo test --locked --no-fail-fast -- $(if $(NODEIMAGE_CORPUS),--include-ignored)
	$(MAKE) demo

# The e2e suite against the oldest Kubernetes that is supported.
test-oldest: export NODEIMAGE_OLDEST_KUBERNETES = 1
test-oldest:
	e2e/tools/install $(PACKAGES)
	for tool in etcd kube-apiserver cosign helm oras versitygw $(GO_PROGRAMS); do e2e/tools/path $$tool || exit; done
	e2e/tools/boot-parts
	cargo test --locked --test e2e -- $(if $(NODEIMAGE_CORPUS),--include-ignored)

# Flux's own controllers take a commit to a NodeImage, and its output into another object.
flux:
	e2e/tools/install $(PACKAGES)
	for tool in etcd helm source-controller kustomize-controller; do e2e/tools/path $$tool || exit; done
	cargo test --locked --test flux -- --nocapture

lint:
	e2e/tools/install $(PACKAGES)
	cargo fmt --all --check
	cargo fmt --manifest-path .fuzz/Cargo.toml --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings
	cargo clippy --locked --manifest-path .fuzz/Cargo.toml --target-dir target -- --deny warnings
	shellcheck .ci/run charts/generate e2e/container e2e/mutants e2e/tools/boot-parts e2e/tools/install e2e/tools/path
	luacheck --quiet --std lua51 examples/argocd e2e/argo-health.lua
	for program in $(GO_PROGRAMS); do \
		(cd e2e/tools/$$program && test -z "$$(gofmt -l .)" && CGO_ENABLED=0 go vet .) || exit; \
	done
	"$$(e2e/tools/path helm)" lint --strict charts/nodeimage-operator --set image.repository=localhost/nodeimage
	charts/generate --check
	promtool test rules e2e/alerts_test.yaml

generate:
	cargo run --locked --quiet -- crds --output-dir crds
	charts/generate

# ONLY=fleet, revoke, nodes, latency, failover, churn, resolve, verify, scaling, pull, ranges, measure or size runs one part.
bench:
	e2e/tools/install $(PACKAGES)
	cargo bench --locked --bench targets -- $(ONLY)

container:
	e2e/tools/install buildah
	e2e/container

fuzz:
	cargo fuzz --version || cargo install --locked cargo-fuzz
	for target in $$(cargo fuzz list --fuzz-dir .fuzz); do \
		mkdir -p .fuzz/corpus/$$target && \
		cargo fuzz run --fuzz-dir .fuzz --sanitizer none $$target .fuzz/corpus/$$target .fuzz/seeds/$$target -- \
			-max_total_time=$(FUZZ_SECONDS) -timeout=5 || exit; \
	done

mutants:
	cargo mutants --version || cargo install --locked cargo-mutants
	e2e/mutants $(MUTANTS)
