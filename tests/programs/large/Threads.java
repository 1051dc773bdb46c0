// Races, locks, a pool of threads, garbage, and the faults that the virtual machine turns into exceptions.
import java.util.*;
import java.util.concurrent.*;
import java.util.stream.*;

public class Threads {
  static int racy;

  static int depth(int level) {
    try {
      return depth(level + 1);
    } catch (StackOverflowError full) {
      return level;
    }
  }

  static long work(int id, Map<String, Integer> counts) {
    long missing = 0;
    for (int i = 0; i < 200000; i++) {
      racy++;
      counts.merge("key" + (i * id) % 1000, 1, Integer::sum);
      int[] garbage = i % 5000 == 4999 ? null : new int[64];
      try {
        garbage[0] = i;
      } catch (NullPointerException absent) {
        missing++;
      }
    }
    return missing;
  }

  public static void main(String[] arguments) throws Exception {
    Map<String, Integer> counts = new ConcurrentHashMap<>();
    ExecutorService pool = Executors.newFixedThreadPool(4);
    List<Callable<Long>> jobs = new ArrayList<>();
    for (int id : new int[] {1, 3, 7, 9}) jobs.add(() -> work(id, counts));
    long missing = 0;
    for (Future<Long> job : pool.invokeAll(jobs)) missing += job.get();
    pool.shutdown();
    System.gc();
    System.out.println(racy + " " + depth(0) + " " + System.nanoTime());
    long squares = LongStream.range(0, 1000000).parallel().map(n -> n * n % 7).sum();
    System.out.println("result: " + missing + " " + new TreeMap<>(counts).hashCode() + " " + squares);
  }
}
