MAKEFLAGS += --keep-going
TESTS := test0 test3 test4 test77

$(TESTS): test%: test.c
	$(CC) -DTEST=$* -o $@ $<

# The test writes this from the rule in docs/ci.md.
include check.mk
