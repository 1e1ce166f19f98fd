# `make demo` and `make test` install what they need, as root or through sudo.

LINT_VERSION := v2.15.0
LINT := .tools/$(LINT_VERSION)/golangci-lint
GUEST := qemu-system-x86 busybox-static cpio kmod xz-utils
GENERATED := gen/gen.go gen/schema.json.gz docs/paths.md $$(find dataplane -name 'bpf_bpfe*')

# sudo has a PATH of its own, and root must leave no files in the user's caches.
ROOT := $(if $(filter 0,$(shell id -u)),,sudo env "PATH=$$PATH" GOMODCACHE="$$(go env GOMODCACHE)" GOFLAGS=-buildvcs=false)

# These packages' own tests load programs and maps.
KERNEL := ./dataplane/forward ./dataplane/internal/elastic
NOT_KERNEL := $(patsubst .%,-e '%$$',$(KERNEL))

# Only the race detector needs C. With one setting, the other builds share their cache.
export CGO_ENABLED := 0

.PHONY: build deb demo quick formatted test test-units test-bulk test-kernel test-here test-guests lint generate generated bench packages

build:
	go build -o bin/coppice ./cmd/coppice

# For another machine: make deb GOARCH=arm64
deb:
	packaging/build bin

demo: build
	$(ROOT) bin/coppice lab demo

# The checks to run after each edit. They need only Go. The tests that are left out make network namespaces, or need root.
quick: formatted
	go vet ./...
	RAPID_CHECKS=25 go test -short -vet=off $$(go list ./... | grep -v -e /e2e -e '/listener$$' $(NOT_KERNEL))

formatted:
	@files=$$("$$(go env GOROOT)/bin/gofmt" -l .) && test -z "$$files" || \
		{ echo "Run gofmt -w on:" $$files >&2; exit 1; }

# The end-to-end tests run last, since they want the machine. The guests take one core of it.
test:
	$(MAKE) -j2 packages $(LINT)
	$(MAKE) generated lint
	go build ./...
	go vet ./...
	$(MAKE) -j2 -k test-units test-bulk test-kernel
	$(MAKE) -j2 -k test-here test-guests

UNITS := $$(go list ./... | grep -v -e /e2e $(NOT_KERNEL))

# The race detector slows work sixfold, so -short gives it a fifth of RAPID_CHECKS and no bulk. test-bulk has the rest.
test-units:
	COPPICE_NO_SKIP=1 CGO_ENABLED=1 RAPID_CHECKS=25 go test -race -short -timeout 30m $(UNITS)

test-bulk:
	go test -timeout 30m -skip '^TestScripts$$' $(UNITS)

test-kernel:
	$(ROOT) COPPICE_NO_SKIP=1 CGO_ENABLED=1 go test -race -short $(KERNEL)
	$(ROOT) COPPICE_NO_SKIP=1 CGO_ENABLED=0 go test -run TwoMillion $(KERNEL)

E2E := go test -count 1 -timeout 40m ./internal/e2e
IN_GUESTS := '^Test(WithFRR|WithLinuxBond|OnDebiansKernel)$$'
# OpenConfig's structs are half a million lines, which compile in half the time this way.
PLAIN_STRUCTS := -gcflags 'github.com/openconfig/ygot/exampleoc=-race=false -N -l -dwarf=false'

test-here:
	$(ROOT) COPPICE_NO_SKIP=1 CGO_ENABLED=1 $(E2E) -race $(PLAIN_STRUCTS) -parallel 3 -skip $(IN_GUESTS)

# An emulated CPU is too slow for the race detector.
test-guests:
	$(ROOT) COPPICE_NO_SKIP=1 CGO_ENABLED=0 $(E2E) -tags guest -parallel 1 -run $(IN_GUESTS)

lint: $(LINT)
	$(LINT) run

generate: packages
	go generate ./...

generated: packages
	@before=$$(sha256sum $(GENERATED)) && go generate ./... && echo "$$before" | sha256sum --check --quiet || \
		{ echo "Generated files were out of date. They are current now: commit them." >&2; exit 1; }

# For some only: make bench ONLY=Scale
bench:
	tools/need iproute2 frr igmpproxy $(GUEST)
	go build -o bin/benchmarks ./tools/bench
	mkdir -p bin/bench
	$(ROOT) CGO_ENABLED=0 bin/benchmarks -only '$(or $(ONLY),.)'

# One version of clang, so that the committed objects can be checked.
packages:
	tools/need gcc libc6-dev clang-19 llvm-19 libbpf-dev iproute2 ethtool nftables frr bird2 keepalived openvswitch-switch tshark ffmpeg chromium libyang2-tools git systemd $(GUEST)
	go mod download

$(LINT):
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
