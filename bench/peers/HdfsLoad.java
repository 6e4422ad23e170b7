import java.io.IOException;
import java.util.EnumSet;
import java.util.concurrent.ThreadLocalRandom;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.crypto.CryptoProtocolVersion;
import org.apache.hadoop.fs.CreateFlag;
import org.apache.hadoop.fs.FSDataInputStream;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.SafeModeAction;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.hdfs.DistributedFileSystem;
import org.apache.hadoop.hdfs.protocol.ClientProtocol;
import org.apache.hadoop.io.EnumSetWritable;

/** The workloads through HDFS's own client. */
final class HdfsLoad extends Load {
  private static final int RANDOM_READ = 64 << 10;

  private final DistributedFileSystem fs =
      (DistributedFileSystem) FileSystem.get(new Configuration());
  private final boolean syncs = fs.getConf().getBoolean("dfs.datanode.synconclose", false);

  private HdfsLoad(String[] arguments) throws IOException {
    super(arguments);
  }

  public static void main(String[] arguments) throws Exception {
    new HdfsLoad(arguments).run();
  }

  private Path path(int number) {
    return new Path("/" + workload + round + "/" + (100_000_000 + number));
  }

  @Override
  void runRound() throws IOException {
    Path folder = path(0).getParent();
    fs.mkdirs(folder);
    switch (workload) {
      case "names" -> names();
      case "list" -> {
        spread(clients, count, this::touch);
        measure("list", 1, 5, count, number -> require(fs.listStatus(folder).length == count));
      }
      case "small" -> {
        measure("put", this::put);
        measure("get", number -> read(number, number, size));
      }
      case "append" -> append();
      case "large" -> large();
      default -> throw new IllegalArgumentException(workload);
    }
    if (!keeps) {
      fs.delete(folder, true);
      return;
    }
    // A checkpoint, so that a restart has no edits to replay.
    fs.setSafeMode(SafeModeAction.ENTER);
    fs.saveNamespace();
    fs.setSafeMode(SafeModeAction.LEAVE);
  }

  /** Makes an empty file without a stream, which is quicker where it is not what is measured. */
  private long touch(int number) throws IOException {
    String path = path(number).toString();
    String me = fs.getClient().getClientName();
    ClientProtocol names = fs.getClient().getNamenode();
    long id = names.create(path, FsPermission.getFileDefault(), me,
        new EnumSetWritable<>(EnumSet.of(CreateFlag.CREATE)), false, fs.getDefaultReplication(),
        fs.getDefaultBlockSize(), CryptoProtocolVersion.supported(), null, null).getFileId();
    return require(names.complete(path, me, null, id));
  }

  private long put(int number) throws IOException {
    try (FSDataOutputStream file = fs.create(path(number), false)) {
      for (long offset = 0; offset < size; offset += PERIOD) {
        file.write(NOISE, start(number), (int) Math.min(PERIOD, size - offset));
      }
    }
    return size;
  }

  /** Reads a whole file, whose content starts at {@code first}. */
  private long read(int number, long first, long length) throws IOException {
    byte[] buffer = new byte[(int) Math.min(length + 1, 1 << 20)];
    long offset = 0;
    try (FSDataInputStream file = fs.open(path(number))) {
      for (int got = file.read(buffer); got > 0; got = file.read(buffer)) {
        offset += check(first + offset, buffer, got);
      }
    }
    return require(offset == length) + length;
  }

  private void names() {
    measure("create", this::put);
    measure("stat", number -> require(fs.getFileStatus(path(number)).isFile()));
    measure("open", number -> {
      fs.open(path(number)).close();
      return 0;
    });
    measure("rename", number -> require(fs.rename(path(number), path(count + number))));
    measure("delete", number -> require(fs.delete(path(count + number), false)));
    measure("mkdir", number -> require(fs.mkdirs(path(number))));
  }

  private long appendTo(FSDataOutputStream file) throws IOException {
    file.write(NOISE, start(file.getPos()), (int) size);
    if (syncs) {
      file.hsync();
    } else {
      file.hflush();
    }
    return size;
  }

  private void append() throws IOException {
    FSDataOutputStream[] files = new FSDataOutputStream[clients];
    for (int number = 0; number < clients; number++) {
      files[number] = fs.create(path(number), false);
      appendTo(files[number]);
    }
    measure("append", number -> appendTo(files[number % clients]));
    for (int number = 0; number < clients; number++) {
      files[number].close();
      read(number, 0, files[number].getPos());
    }
  }

  private void large() throws IOException {
    measure("write", 1, 1, 1, this::put);
    measure("read", 1, 1, 1, number -> read(0, 0, size));
    try (FSDataInputStream file = fs.open(path(0))) {
      measure("random", number -> {
        long offset = ThreadLocalRandom.current().nextLong(size - RANDOM_READ + 1);
        byte[] data = new byte[RANDOM_READ];
        file.readFully(offset, data);
        return check(offset, data, RANDOM_READ);
      });
    }
  }
}
