"""Three threads append to a shared list, in an order that differs from run to run."""

import random
import sys
import threading
import time

entries: list[str] = []


def work(name: str) -> None:
    for _ in range(100):
        sum(range(random.randrange(500)))
        entries.append(name)


sys.setswitchinterval(1e-5)
workers = [threading.Thread(target=work, args=(name,)) for name in "abc"]
for worker in workers:
    worker.start()
for worker in workers:
    worker.join()
print("".join(entries), hash("salted"), id(entries), time.time())
print(len(entries), "entries")
