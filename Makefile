# make, make install and make uninstall work as for any extension, with PG_CONFIG= and DESTDIR=.
# The other targets install what they lack, and run throwaway servers of their own.

PG_CONFIG ?= pg_config
# sudo resets PATH and HOME, and with them the way to its caller's Rust.
ifneq ($(SUDO_USER),)
ifeq ($(shell command -v cargo),)
SUDO_HOME := $(shell getent passwd "$(SUDO_USER)" | cut -d: -f6)
export PATH := $(PATH):$(SUDO_HOME)/.cargo/bin
export RUSTUP_HOME ?= $(SUDO_HOME)/.rustup
endif
endif
CARGO ?= cargo

VERSION := $(shell sed -n "s/^default_version = '\(.*\)'/\1/p" lpbound.control)
MAJOR := $(shell $(PG_CONFIG) --version 2>/dev/null | sed 's/^PostgreSQL \([0-9]*\).*/\1/')
# A server with assertions has other headers. With a folder of its own, pgrx is not compiled again at each change of server.
BUILD := target$(if $(findstring --enable-cassert,$(shell $(PG_CONFIG) --configure 2>/dev/null)),/assert)
LIBRARY := $(BUILD)/pg$(MAJOR)/lpbound.so
SCRIPTS := $(wildcard sql/lpbound--*.sql)
SOURCES := $(shell find src crates/lpbound-core/src -name '*.rs') build.rs Cargo.toml Cargo.lock crates/lpbound-core/Cargo.toml
PYTHON_SOURCES := $(wildcard bench/*.py scripts/*.py)
libdir = $(DESTDIR)$(shell $(PG_CONFIG) --pkglibdir)
extensiondir = $(DESTDIR)$(shell $(PG_CONFIG) --sharedir)/extension

EXTENSION_CARGO = PGRX_PG_CONFIG_PATH="$$(command -v $(PG_CONFIG))" $(CARGO)
EXTENSION_FLAGS = --locked --release --target-dir $(BUILD) -p lpbound --no-default-features --features pg$(MAJOR)
# For builds whose speed no test depends on. Dependencies keep their options, so that compiled ones can be shared.
QUICK_CARGO = $(CARGO) $(foreach crate,lpbound lpbound-core,--config profile.release.package.$(crate).opt-level=0)
STAGED = PG_CONFIG="$(PG_CONFIG)" scripts/staged
BENCH = $(STAGED) $(CARGO) run --locked --quiet --release -p lpbound-bench --

.PHONY: all install uninstall clean setup package test test-server test-all test-assert test-valgrind test-suite test-upgrade test-update test-install lint lint-extension demo bench fuzz soak

all: $(LIBRARY)

$(LIBRARY): $(SOURCES)
	@case "$(MAJOR)" in 15|16|17|18) ;; *) echo "$(PG_CONFIG) is not that of PostgreSQL 15 to 18; set PG_CONFIG, or run make setup" >&2; exit 1;; esac
	$(EXTENSION_CARGO) build $(EXTENSION_FLAGS)
	install -D $(BUILD)/release/liblpbound.so $@

install: $(LIBRARY)
	install -d "$(libdir)" "$(extensiondir)"
	install -m 755 $(LIBRARY) "$(libdir)"
	install -m 644 lpbound.control $(SCRIPTS) "$(extensiondir)"

uninstall:
	rm -f "$(libdir)/lpbound.so" $(foreach file,lpbound.control $(notdir $(SCRIPTS)),"$(extensiondir)/$(file)")

clean:
	rm -rf target dist

setup:
	@PG_CONFIG="$(PG_CONFIG)" scripts/setup

package: $(LIBRARY)
	PG_CONFIG="$(PG_CONFIG)" scripts/package $(VERSION) $(MAJOR)

test: setup
	$(CARGO) test --locked -p lpbound-core
	$(STAGED) $(CARGO) test --locked -p lpbound-tests

# test-15 to test-18: the lints and server tests for one major version, fetched if need be.
test-%: setup
	pg_config=$$(scripts/pg-config $*) && $(MAKE) lint-extension test-server PG_CONFIG="$$pg_config"

test-server:
	$(STAGED) $(CARGO) test --locked -p lpbound-tests

test-upgrade: setup
	old=$$(scripts/pg-config 15) && new=$$(scripts/pg-config 18) && MAKEFLAGS= PG_CONFIG="$$old" scripts/staged \
		env PG_CONFIG="$$new" scripts/staged $(CARGO) test --locked -p lpbound-tests pg_upgrade -- --ignored

# The server tests, a short fuzz and PostgreSQL's own suite, on a build with assertions of the same major version.
test-assert: setup
	if [ -d target/release ] && [ ! -d target/assert ]; then mkdir target/assert && cp -a target/release target/assert; fi
	pg_config=$$(scripts/pg-config $(MAJOR) assert) && \
		$(MAKE) -j1 test-suite test-server fuzz PG_CONFIG="$$pg_config" QUERIES=$(or $(QUERIES),2000)

# Some of the server tests on that build, under Valgrind. That is a hundred times slower, so TESTS are a few that switch often.
TESTS ?= sessions:: safety::a_function_that_returns safety::a_statement_that_fails safety::a_large_in safety::a_key
test-valgrind: setup
	pg_config=$$(scripts/pg-config $(MAJOR) assert) && LPBOUND_VALGRIND="$$("$$pg_config" --sharedir)/valgrind.supp" \
		PG_CONFIG="$$pg_config" scripts/staged $(CARGO) test --locked -p lpbound-tests -- $(TESTS)

test-suite:
	$(STAGED) $(CARGO) test --locked -p lpbound-tests postgresqls_own_suite -- --ignored --nocapture

# The releases are built from this repository's history, with the dependencies already compiled here.
RELEASES = 0.1.0 0.2.0 0.3.0
COMMIT_0.1.0 = b2b8cc9
COMMIT_0.2.0 = 250eccf
COMMIT_0.3.0 = 7127394
target/releases/%/target/pg$(MAJOR)/lpbound.so: | $(LIBRARY)
	mkdir -p target/releases/$*/target
	git archive -o target/releases/$*.tar $(COMMIT_$*) && tar -xmf target/releases/$*.tar -C target/releases/$*
	cp -a $(BUILD)/release target/releases/$*/target
	$(MAKE) -C target/releases/$* CARGO='$(QUICK_CARGO)'
	rm -r target/releases/$*.tar target/releases/$*/target/release

test-update: setup $(RELEASES:%=target/releases/%/target/pg$(MAJOR)/lpbound.so)
	for release in $(RELEASES); do \
		INSTALL_WITH="$(MAKE) -s -C target/releases/$$release install" LPBOUND_RELEASE=$$release $(STAGED) \
			env -u INSTALL_WITH scripts/staged $(CARGO) test --locked -p lpbound-tests a_releases_data -- --ignored || exit; \
	done

test-install: package
	PG_CONFIG="$(PG_CONFIG)" QUICK_CARGO='$(QUICK_CARGO)' scripts/check-install $(VERSION) $(MAJOR)

test-all: setup
	$(CARGO) test --locked -p lpbound-core
	$(MAKE) -j1 test-15 test-16 test-17 test-18 test-upgrade test-update test-assert test-install

lint-extension:
	$(EXTENSION_CARGO) clippy $(EXTENSION_FLAGS) --all-targets -- -D warnings

lint: lint-extension
	@scripts/setup shellcheck && { python3 -m pip --version >/dev/null 2>&1 || scripts/setup python3-pip; }
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --exclude lpbound --all-targets -- -D warnings
	python3 scripts/layers.py
	shellcheck .ci/run $(filter-out %.py,$(wildcard scripts/*))
	test -d target/linters/ruff || python3 -m pip install --quiet --target target/linters ruff==0.14.0 mypy==1.18.2
	target/linters/bin/ruff check --no-cache --line-length 120 $(PYTHON_SOURCES)
	target/linters/bin/ruff format --no-cache --line-length 120 --check $(PYTHON_SOURCES)
	PYTHONPATH=target/linters python3 -m mypy --strict --cache-dir target/mypy $(PYTHON_SOURCES)

demo: setup
	@echo "Building lpbound. The first build takes a few minutes."
	@CARGO_TERM_QUIET=true $(BENCH) demo

bench: setup
	@$(if $(filter solvers,$(or $(PARTS),solvers)),$(CARGO) bench --locked --quiet -p lpbound-bench --bench solvers)
	@$(BENCH) run $(PARTS)

fuzz: setup
	@$(BENCH) fuzz $(QUERIES)

soak: setup
	@$(BENCH) soak $(MINUTES)
