// A queue locks each of its methods, but its users call `empty` and then `pop`.
// kind: atomicity
// threads: 9
#include <cassert>
#include <mutex>
#include <queue>
#include <string>
#include <thread>
#include <vector>

class Jobs {
 public:
  void push(std::string job) {
    std::lock_guard guard(mutex_);
    jobs_.push(std::move(job));
  }
  bool empty() {
    std::lock_guard guard(mutex_);
    return jobs_.empty();
  }
  void pop() {
    std::lock_guard guard(mutex_);
    assert(!jobs_.empty());
    jobs_.pop();
  }

 private:
  std::mutex mutex_;
  std::queue<std::string> jobs_;
};

int main() {
  Jobs jobs;
  for (int i = 0; i < 20; i++) jobs.push("a job with a name that needs the heap " + std::to_string(i));
  std::vector<std::thread> workers;
  for (int i = 0; i < 8; i++)
    workers.emplace_back([&] {
      while (!jobs.empty()) jobs.pop();
    });
  for (auto &worker : workers) worker.join();
}
