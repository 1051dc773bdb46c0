// C++ threads, promises, shared pointers, guarded statics, and exceptions that unwind destructors and cross threads.
// varies
#include "case.h"
#include <atomic>
#include <future>
#include <memory>
#include <thread>

constexpr int THREADS = 3, THROWS = 50;
static std::atomic<int> unwound;

struct Ticket {
  u64 number;
};

struct Witness {
  std::shared_ptr<char> token;
  ~Witness() { unwound++; }
};

[[gnu::noinline]] static void throw_ticket(Witness witness) {
  static const u64 salt = noise();
  throw Ticket{salt + witness.token.use_count() + unwound};
}

static void collect(std::shared_ptr<char> token, std::promise<void> *promise) {
  Ticket all{};
  for (long turn = 0; racing(turn, THROWS); turn++) {
    try {
      throw_ticket(Witness{token});
    } catch (Ticket ticket) {
      all.number = mix(all.number, ticket.number);
    }
  }
  promise->set_exception(std::make_exception_ptr(all));
}

int main() {
  std::shared_ptr<char> token(new char);
  std::promise<void> promises[THREADS];
  std::thread threads[THREADS];
  for (int i = 0; i < THREADS; i++) threads[i] = std::thread(collect, token, &promises[i]);
  for (int i = 0; i < THREADS; i++) {
    try {
      promises[i].get_future().get();
      CHECK(false);
    } catch (Ticket ticket) {
      say("%lx\n", ticket.number);
    }
    threads[i].join();
  }
  CHECK(unwound == THREADS * THROWS && token.use_count() == 1);
}
