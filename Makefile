# `make` lists the targets. docs/testing.md says what they install, and where.

ARCH ?= armv7 aarch64 x86_64
PROGRAMS ?= update-binary recovery
PREFIX ?= /usr/local
KILLS ?= 50
EFFORT ?= 5
SEED ?= 1

OTA_FOR_TESTS := $(abspath $(or $(CARGO_TARGET_DIR),target))/debug/ota

.NOTPARALLEL:
.PHONY: help demo test setup lint unit ota dist check-dist qemu qemu-install crash crash-qemu \
	guests bench bench-qemu fuzz limits check-install release release-programs \
	check-reproducible install

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 20

demo: ota ## install example packages on a virtual device; needs only cargo
	examples/demo.sh "$(OTA_FOR_TESTS)"

test: setup lint unit check-dist qemu ## set up what is needed, then lint, unit, check-dist and qemu

setup:
	@cross/setup

lint: ## rustfmt, clippy, shellcheck, ruff, mypy and licences [ONLY=rust]
	@cross/lint $(ONLY)

unit: setup ## cargo test, with no test skipped for want of a tool
	EDIFY_REQUIRE_TOOLS=1 cargo test --locked

ota:
	cargo build --locked --bin ota

dist: ## static device programs in dist/ [ARCH=x86_64] [PROGRAMS=update-binary] [QUICK=1]
	@cross/build "$(ARCH)" $(PROGRAMS)

check-dist: dist ## they are static, small enough, and start on the oldest CPU
	@cross/check-dist $(ARCH)

guests: setup
	@cross/build "armv7 aarch64" update-binary recovery
	@cross/guest/build armv7 >/dev/null
	@cross/guest/build aarch64 >/dev/null

qemu: ota guests ## the scenarios of edify-tests/qemu/ [ONLY=nand]
	cross/qemu test $(ONLY)

qemu-install: ota guests ## try packages on a board: BOARD=tcc8800 PACKAGE=update.zip [PROPERTIES=a=b]
	cross/qemu install $(BOARD) $(PACKAGE) $(PROPERTIES:%=--property %)

crash: ## more simulated power cuts and failing devices than `unit` tries [EFFORT=5] [SEED=1]
	EDIFY_CRASH_EFFORT=$(EFFORT) EDIFY_CRASH_SEED=$(SEED) cargo test --locked --lib power_tests -- --show-output

crash-qemu: ota guests ## cut the power of two NAND and two SD guests [KILLS=50 each] [SEED=1]
	cross/qemu crash --kills $(KILLS) --seed $(SEED)

bench: ## time update-binary on loop devices; needs root [BENCH="a b --one-core"]
	@QUICK=0 cross/build x86_64 update-binary
	cargo build --locked --release --bin ota
	edify-tests/bench/bench.py $(BENCH)

bench-qemu: ota guests ## the same workloads in the 256 MB armv7 guest
	cross/qemu bench

fuzz: ## fuzz every parser [FUZZ_SECONDS=600]
	edify-tests/fuzz/run

limits: ## refusals under a memory cap, and growth at ten times the usual size
	@cross/build x86_64 update-binary
	edify-tests/fuzz/limits.py refusals dist/x86_64/update-binary
	edify-tests/fuzz/limits.py growth dist/x86_64/update-binary

check-install: dist ## `cargo install` gives a working ota, from a crate archive and from git
	@cross/check-delivery package git

release-programs:
	@QUICK=0 cross/build "armv7 aarch64 x86_64" update-binary recovery
	@QUICK=0 cross/build x86_64 ota

release: release-programs ## a reproducible archive in dist/, tried after unpacking
	@cross/release
	@cross/check-delivery release

check-reproducible: ## two releases of the last commit, built apart, have the same bytes
	@cross/check-reproducible

install: release-programs ## ota and the device programs [PREFIX=/usr/local]
	cross/install "$(DESTDIR)$(PREFIX)"
