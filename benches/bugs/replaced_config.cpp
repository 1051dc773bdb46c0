// One thread copies a `shared_ptr` while another assigns to it.
// kind: use after free
// threads: 3
#include <atomic>
#include <cassert>
#include <memory>
#include <thread>

struct Config {
  std::atomic<bool> alive = true;
  ~Config() { alive = false; }
};

int main() {
  auto current = std::make_shared<Config>();
  std::thread reader([&] {
    std::shared_ptr<Config> config = current;
    assert(config->alive);
  });
  std::thread reloader([&] { current = std::make_shared<Config>(); });
  reader.join();
  reloader.join();
}
