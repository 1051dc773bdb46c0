// C++ threads, futures, shared pointers, guarded statics and exceptions.
// varies
#include "case.h"
#include <atomic>
#include <future>
#include <stdexcept>
#include <vector>

static std::atomic<u64> caught;

[[gnu::noinline]] static u64 descend(int depth, std::shared_ptr<int> shared) {
  static const std::string padding(20, ' ');
  if (depth == 0) throw std::runtime_error(padding + std::to_string(shared.use_count()));
  return descend(depth - 1, shared) + 1;
}

int main() {
  auto shared = std::make_shared<int>();
  std::vector<std::future<u64>> futures;
  for (int i = 0; i < 3; i++)
    futures.push_back(std::async(std::launch::async, [&] {
      u64 seen = 0;
      for (long round = 0; racing(round, 50); round++) try {
          descend(round % 5, shared);
        } catch (const std::exception &error) {
          seen = mix(seen, std::stoul(error.what()) + caught++);
        }
      return seen;
    }));
  for (auto &future : futures) printf("%lx\n", future.get());
  CHECK(caught == 150 && shared.use_count() == 1);
}
