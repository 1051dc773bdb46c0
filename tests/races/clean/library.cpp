// The C++ library: threads, atomics on the heap, shared pointers, futures, local statics and streams.
// also: -O0
#include "../pair.h"

#include <atomic>
#include <future>
#include <iostream>
#include <memory>
#include <string>
#include <thread>

struct Box {
  std::string text;
  std::atomic<bool> ready{false};
};

static const std::string &greeting() {
  static const std::string text(100, 'a');
  return text;
}

int main() {
  auto box = std::make_shared<Box>();
  std::thread([box] {
    box->text = greeting();
    box->ready.store(true, std::memory_order_release);
  }).detach();
  auto length = std::async(std::launch::async, [box] {
    AWAIT(box->ready.load(std::memory_order_acquire));
    std::cout << "ready" << std::endl;
    return box->text.size();
  });
  std::cout << greeting() << std::endl;
  box.reset();
  CHECK(length.get() == 100);
}
