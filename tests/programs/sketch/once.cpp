// Exceptions pass through pthread_once, and std::thread and std::condition_variable decide what is printed.
#include <condition_variable>
#include <cstdio>
#include <mutex>
#include <string>
#include <thread>
#include <vector>

int main() {
  std::once_flag flag;
  std::mutex mutex;
  std::condition_variable arrived;
  std::string order;
  std::vector<std::thread> threads;
  int tries = 0;
  for (char name : {'a', 'b', 'c', 'd'})
    threads.emplace_back([&, name] {
      char letter = name;
      try {
        std::call_once(flag, [&] {
          if (++tries < 3) throw tries;
        });
      } catch (int) {
        letter += 'A' - 'a';
      }
      std::unique_lock lock(mutex);
      order += letter;
      arrived.notify_all();
      arrived.wait(lock, [&] { return order.size() >= 4; });
      order += name;
    });
  for (auto &thread : threads) thread.join();
  std::printf("%s %ld\n", order.c_str(), static_cast<long>(std::chrono::steady_clock::now().time_since_epoch().count()));
}
