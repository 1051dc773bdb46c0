// Prints each marker that the shim executes. The test has replaced the first byte of every marker with `int3`.

#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#define CHECK(condition)                                                   \
    do {                                                                   \
        if (!(condition)) {                                                \
            fprintf(stderr, "line %d: %s failed\n", __LINE__, #condition); \
            _exit(1);                                                      \
        }                                                                  \
    } while (0)

#define NAME(object) name_value((uintptr_t)&object, #object)

extern char __executable_start[], etext[];

static struct {
    uintptr_t value;
    const char *name;
} names[32];
static int name_count;

// Only threads that ask for it print, so that the order of the lines is fixed.
static __thread volatile int printing;

static void name_value(uintptr_t value, const char *name) {
    names[name_count].value = value;
    names[name_count++].name = name;
}

static const char *name_of(uintptr_t value) {
    for (int index = name_count - 1; index >= 0; index--) {
        if (names[index].value == value) {
            return names[index].name;
        }
    }
    return value == 0 ? "0" : "?";
}

// A line has the displacement, the two objects, the result, and whether the caller is in this program.
static void on_marker(int signal, siginfo_t *information, void *context) {
    (void)signal;
    (void)information;
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    uint32_t displacement;
    memcpy(&displacement, (char *)registers[REG_RIP] + 2, sizeof displacement);
    registers[REG_RIP] += 6;
    if (printing) {
        char line[200], *caller = (char *)registers[REG_RCX];
        int length = snprintf(line, sizeof line, "%u %s %s %lld %d\n", displacement, name_of(registers[REG_RDI]),
                              name_of(registers[REG_RSI]), (long long)registers[REG_RDX],
                              caller >= __executable_start && caller < etext);
        // Unlike `write`, this is not a cancellation point.
        CHECK(syscall(SYS_write, STDOUT_FILENO, line, length) == length);
    }
}

__attribute__((constructor)) static void catch_markers(void) {
    struct sigaction action;
    memset(&action, 0, sizeof action);
    action.sa_sigaction = on_marker;
    action.sa_flags = SA_SIGINFO;
    CHECK(sigaction(SIGTRAP, &action, NULL) == 0);
}
