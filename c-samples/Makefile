# Builds every sample into the current folder.

VPATH := $(dir $(lastword $(MAKEFILE_LIST)))
SAMPLES := flaky_test racy_counters racy_bank check_then_use inputs producer_consumer dekker

CFLAGS ?= -O1 -g -Wall -Wextra
LDLIBS += -pthread

all: $(SAMPLES)

clean:
	rm -f $(SAMPLES)

.PHONY: all clean
