import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.Locale;
import java.util.Random;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CompletionException;

/** Rounds of what {@code tarn bench} does, with the same output, for another client. */
abstract class Load {
  /** After so many bytes a file's content repeats. */
  static final int PERIOD = 4_194_319;
  /** Two periods of random bytes. */
  static final byte[] NOISE = new byte[2 * PERIOD];

  static {
    new Random().nextBytes(NOISE);
    System.arraycopy(NOISE, 0, NOISE, PERIOD, PERIOD);
  }

  /** Returns the bytes that it has moved. */
  interface Call {
    long make(int number) throws Exception;
  }

  final String workload;
  final int clients;
  final int count;
  final long size;
  final boolean keeps;
  private final int rounds;
  private final List<String> rows = new ArrayList<>();
  int round;

  Load(String[] arguments) {
    workload = arguments[0];
    clients = Integer.parseInt(arguments[1]);
    count = Integer.parseInt(arguments[2]);
    size = Long.parseLong(arguments[3]);
    rounds = Integer.parseInt(arguments[4]);
    keeps = Boolean.parseBoolean(arguments[5]);
  }

  abstract void runRound() throws Exception;

  void run() throws Exception {
    for (round = 1; round <= rounds; round++) {
      runRound();
    }
    System.out.println(rows);
  }

  /** Makes calls, which take turns among the threads. Each counts as so many {@code items}. */
  void measure(String operation, int threads, int calls, int items, Call call) {
    long[] times = new long[calls];
    long start = System.nanoTime();
    long bytes = spread(threads, calls, number -> {
      long before = System.nanoTime();
      long moved = call.make(number);
      times[number] = System.nanoTime() - before;
      return moved;
    });
    double seconds = (System.nanoTime() - start) / 1e9;
    Arrays.sort(times);
    String row = "{'round':%d,'operation':'%s','count':%d,'bytes':%d,'seconds':%f,"
        + "'p50_ms':%f,'p99_ms':%f,'p999_ms':%f}";
    rows.add(String.format(Locale.ROOT, row.replace('\'', '"'), round, operation,
        (long) calls * items, bytes, seconds, percentile(times, 0.5), percentile(times, 0.99),
        percentile(times, 0.999)));
  }

  void measure(String operation, Call call) {
    measure(operation, clients, count, 1, call);
  }

  static long spread(int threads, int calls, Call call) {
    List<CompletableFuture<Long>> sums = new ArrayList<>();
    for (int thread = 0; thread < threads; thread++) {
      int first = thread;
      sums.add(CompletableFuture.supplyAsync(() -> {
        long bytes = 0;
        for (int number = first; number < calls; number += threads) {
          try {
            bytes += call.make(number);
          } catch (Exception thrown) {
            throw new CompletionException(thrown);
          }
        }
        return bytes;
      }, work -> new Thread(work).start()));
    }
    return sums.stream().mapToLong(CompletableFuture::join).sum();
  }

  private static double percentile(long[] sorted, double share) {
    return sorted[(int) Math.ceil(share * sorted.length) - 1] / 1e6;
  }

  static int start(long offset) {
    return (int) (offset % PERIOD);
  }

  /** Requires the first bytes of {@code data} to be what a file has at {@code offset}. */
  static long check(long offset, byte[] data, int length) {
    return require(Arrays.equals(data, 0, length, NOISE, start(offset), start(offset) + length))
        + length;
  }

  /** Fails unless {@code holds}. Returns 0, the bytes that a call without data has moved. */
  static long require(boolean holds) {
    if (!holds) {
      throw new IllegalStateException("a call has had the wrong result");
    }
    return 0;
  }
}
