# Each target installs what it needs and is missing: Debian packages, target/venv, target/nats-server, node_modules.

PREFIX ?= /usr/local
CARGO_TARGET_DIR ?= target
WATCHGATE_FUZZ_SECONDS ?= 300

# Debian keeps mosquitto in sbin, which is not on a user's path.
export PATH := $(PATH):/usr/sbin

# COMMAND=PACKAGE, as scripts/packages.sh takes them.
BUILD_PACKAGES := cc=gcc c++=g++ cmake
DEMO_PACKAGES := curl mosquitto
TEST_PACKAGES := chromium mosquitto_sub=mosquitto-clients openssl prometheus systemd-analyze=systemd
TEST_PACKAGES += fakeroot faketime man=man-db haproxy prlimit=util-linux
DIST_PACKAGES := dpkg-shlibdeps=dpkg-dev
BENCH_PACKAGES := haproxy mosquitto nginx=nginx-light openssl setpriv=util-linux

PYTHON := target/venv/bin/python
sources = $(sort $(shell find $(wildcard $(1)) -name node_modules -prune -o -name '$(2)' -print))
REQUIREMENTS := $(call sources,demo scripts tests,requirements.txt)
NODE_FOLDERS := $(dir $(wildcard tests/*/package.json))
NODE_MODULES := $(NODE_FOLDERS:%=%node_modules/.package-lock.json)

# Two package installs cannot run at once.
.NOTPARALLEL:
.PHONY: help build demo demo-federation demo-cluster test lint fuzz bench bench-core bench-size soak dist install setup setup-build

help:
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/make \1\t\2/p' Makefile | expand -t 22

build: setup-build ## build target/release/watchgate
	cargo build --locked --release

demo: setup-build ## run the gateway in front of a small synthetic city
	@scripts/packages.sh $(DEMO_PACKAGES)
	@scripts/venv.sh demo/requirements.txt
	cargo build --locked
	@exec $(PYTHON) -m demo --watchgate "$(CARGO_TARGET_DIR)/debug/watchgate"

demo-federation: setup-build ## walk through federation between five processes; DEMO=--exit stops after it
	@scripts/packages.sh openssl
	@scripts/venv.sh demo/requirements.txt
	cargo build --locked
	@exec $(PYTHON) -m demo.federation --watchgate "$(CARGO_TARGET_DIR)/debug/watchgate" $(DEMO)

demo-cluster: setup-build ## put three gateways on three NATS servers through faults; DEMO=--exit stops after it
	@scripts/packages.sh curl
	@scripts/nats.sh
	@scripts/venv.sh demo/requirements.txt
	cargo build --locked
	@exec $(PYTHON) -m demo.cluster --watchgate "$(CARGO_TARGET_DIR)/debug/watchgate" $(DEMO)

test: setup ## run every test
	cargo test --locked

lint: setup ## check formatting, lints and types in every language
	@scripts/packages.sh shellcheck
	@cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
	@cargo clippy --version >/dev/null 2>&1 || rustup component add clippy
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	$(PYTHON) -m ruff check
	$(PYTHON) -m ruff format --check
	$(PYTHON) -m mypy $(call sources,benches demo tests,*.py)
	set -e; for folder in $(NODE_FOLDERS); do (cd $$folder && npm run check); done
	shellcheck .ci/run scripts/deb/p* $(call sources,benches scripts tests,*.sh)

fuzz: setup-build ## fuzz each parser for WATCHGATE_FUZZ_SECONDS (300)
	WATCHGATE_FUZZ_SECONDS=$(WATCHGATE_FUZZ_SECONDS) cargo test --locked --lib ::fuzz_

bench: setup-build ## compare with Envoy, HAProxy and nginx; options go in BENCH
	@scripts/packages.sh $(BENCH_PACKAGES)
	@scripts/venv.sh benches/compare/requirements.txt
	@scripts/nats.sh
	cargo bench --locked --bench compare -- $(BENCH)

soak: setup-build ## churn for 30 minutes, and check that memory stays flat; options go in SOAK
	@scripts/packages.sh mosquitto openssl setpriv=util-linux
	cargo bench --locked --bench compare -- soak $(SOAK)

bench-core: setup-build ## time decisions and changes, without sockets
	cargo bench --locked --bench core

bench-size: build ## measure memory, start-up and changes with a million stored devices; options go in SIZE
	@scripts/venv.sh demo/requirements.txt
	@scripts/nats.sh
	$(PYTHON) -m benches.sizing --watchgate "$(CARGO_TARGET_DIR)/release/watchgate" $(SIZE)

dist: build ## build a .deb and a tarball in target/dist
	@scripts/packages.sh $(DIST_PACKAGES)
	@scripts/dist.sh "$(CARGO_TARGET_DIR)/release/watchgate" "$(CARGO_TARGET_DIR)/dist"

install: build ## install the binary, the systemd unit and the manual under PREFIX (/usr/local)
	@scripts/install.sh "$(CARGO_TARGET_DIR)/release/watchgate" "$(PREFIX)" "$(DESTDIR)"

setup: setup-build $(NODE_MODULES) ## install what the tests need
	@scripts/packages.sh $(DEMO_PACKAGES) $(DIST_PACKAGES) $(TEST_PACKAGES)
	@scripts/venv.sh $(REQUIREMENTS)
	@scripts/nats.sh

setup-build:
	@scripts/packages.sh $(BUILD_PACKAGES)

%/node_modules/.package-lock.json: %/package.json %/package-lock.json
	cd $* && npm ci --no-audit --no-fund
