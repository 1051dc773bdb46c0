// A free list's head leaves and comes back while another of 12 threads is about to swap it.
// kind: lock-free
// threads: 13
#include "bug.h"

enum { THREADS = 12, NODES = 3 * THREADS };
static struct node {
  struct node *_Atomic next;
  atomic_int users;
} nodes[NODES], *_Atomic head;

static struct node *take(void) {
  struct node *node = head;
  while (!atomic_compare_exchange_weak(&head, &node, node->next)) continue;
  assert(node->users++ == 0);
  return node;
}

static void give(struct node *node) {
  node->users--;
  struct node *next = head;
  do node->next = next;
  while (!atomic_compare_exchange_weak(&head, &next, node));
}

static void *keep_one(void *unused) {
  struct node *scratch = take();
  take();
  give(scratch);
  return unused;
}

int main(void) {
  for (int i = 0; i < NODES; i++) {
    nodes[i].users = 1;
    give(&nodes[i]);
  }
  run_many(keep_one, THREADS);
}
