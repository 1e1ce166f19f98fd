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

.PHONY: build deb demo quick formatted test test-units test-bulk test-simulated test-kernel test-here test-guests test-when-idle vet lint generate generated bench packages

build:
	go build -o bin/coppice ./cmd/coppice

# For another machine: make deb GOARCH=arm64
deb:
	packaging/build bin

demo: build
	$(ROOT) bin/coppice lab demo

# The checks to run after each edit. They need only Go. The tests that are left out make network namespaces, or need root.
quick: formatted vet
	RAPID_CHECKS=25 go test -short -vet=off $$(go list ./... | grep -v -e /e2e -e '/listener$$' $(NOT_KERNEL))

formatted:
	@files=$$("$$(go env GOROOT)/bin/gofmt" -l .) && test -z "$$files" || \
		{ echo "Run gofmt -w on:" $$files >&2; exit 1; }

# The end-to-end tests run last, since they want the machine. The guests take one core of it, and end
# first. The others then leave much of it idle, and test-when-idle takes the guests' place.
test:
	$(MAKE) -j2 packages $(LINT)
	$(MAKE) generated
	go build ./...
	$(MAKE) -j2 -k test-units test-bulk test-kernel
	$(MAKE) -j2 -k test-here test-guests test-when-idle

# None of these looks at the clock, so they can give way to everything else.
test-when-idle:
	nice -n 19 $(MAKE) -k vet lint test-simulated

# The target vet checks all packages, so go test need not.
TEST := go test -vet=off
UNITS := $$(go list ./... | grep -v -e /e2e $(NOT_KERNEL))

# The packages in some folders that have properties or ask for -short. In any other, test-units leaves nothing out.
with-bulk = $$(grep -rlE --include '*_test.go' 'rapid\.|testing\.Short' $(1) | xargs dirname | sort -u | grep -v -e /e2e $(NOT_KERNEL))
SIMULATED := ./protocols ./internal/sim

# The race detector slows work sixfold, so -short gives it a fifth of RAPID_CHECKS and no bulk. The next two have the rest.
test-units:
	COPPICE_NO_SKIP=1 CGO_ENABLED=1 RAPID_CHECKS=25 $(TEST) -race -short -timeout 30m $(UNITS)

test-bulk:
	$(TEST) -timeout 30m $$(printf '%s\n' $(call with-bulk,.) | grep -v $(addprefix -e ^,$(SIMULATED)))

test-simulated:
	$(TEST) -timeout 30m -skip '^TestScripts$$' $(call with-bulk,$(SIMULATED))

test-kernel:
	$(ROOT) COPPICE_NO_SKIP=1 CGO_ENABLED=1 $(TEST) -race -short $(KERNEL)
	$(ROOT) COPPICE_NO_SKIP=1 CGO_ENABLED=0 $(TEST) -run TwoMillion $(KERNEL)

E2E := $(TEST) -count 1 -timeout 40m ./internal/e2e
IN_GUESTS := '^Test(WithFRR|WithLinuxBond|OnDebiansKernel)$$'
# OpenConfig's structs are half a million lines, which compile in half the time this way.
PLAIN_STRUCTS := -gcflags 'github.com/openconfig/ygot/exampleoc=-race=false -N -l -dwarf=false'

test-here:
	$(ROOT) COPPICE_NO_SKIP=1 CGO_ENABLED=1 $(E2E) -race $(PLAIN_STRUCTS) -parallel 3 -skip $(IN_GUESTS)

# An emulated CPU is too slow for the race detector.
test-guests:
	$(ROOT) COPPICE_NO_SKIP=1 CGO_ENABLED=0 $(E2E) -tags guest -parallel 1 -run $(IN_GUESTS)

vet:
	go vet ./...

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
