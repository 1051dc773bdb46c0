// An exception leaves a once routine, which must then run again.

#include <mutex>

#include "markers.h"

static std::once_flag flag;

int main() {
    NAME(flag);
    int caught = 0, runs = 0;
    printing = 1;
    try {
        std::call_once(flag, [] { throw 7; });
    } catch (int value) {
        caught = value;
    }
    std::call_once(flag, [&] { runs++; });
    std::call_once(flag, [&] { runs++; });
    printing = 0;
    CHECK(caught == 7 && runs == 1);
}
