ARCH ?= armv7 aarch64 x86_64
PROGRAMS ?= update-binary recovery

.PHONY: dist
dist: $(ARCH:%=dist-%)

dist-%:
	@cross/build $* $(PROGRAMS)
