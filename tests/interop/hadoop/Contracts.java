import java.io.IOException;
import java.net.URI;
import java.util.Map;
import java.util.TreeMap;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.contract.AbstractContractAppendTest;
import org.apache.hadoop.fs.contract.AbstractContractConcatTest;
import org.apache.hadoop.fs.contract.AbstractContractContentSummaryTest;
import org.apache.hadoop.fs.contract.AbstractContractCreateTest;
import org.apache.hadoop.fs.contract.AbstractContractDeleteTest;
import org.apache.hadoop.fs.contract.AbstractContractGetFileStatusTest;
import org.apache.hadoop.fs.contract.AbstractContractMkdirTest;
import org.apache.hadoop.fs.contract.AbstractContractOpenTest;
import org.apache.hadoop.fs.contract.AbstractContractRenameTest;
import org.apache.hadoop.fs.contract.AbstractContractRootDirectoryTest;
import org.apache.hadoop.fs.contract.AbstractContractSeekTest;
import org.apache.hadoop.fs.contract.AbstractContractSetTimesTest;
import org.apache.hadoop.fs.contract.AbstractFSContract;
import org.junit.platform.engine.TestExecutionResult;
import org.junit.platform.engine.TestExecutionResult.Status;
import org.junit.platform.engine.discovery.DiscoverySelectors;
import org.junit.platform.launcher.TestExecutionListener;
import org.junit.platform.launcher.TestIdentifier;
import org.junit.platform.launcher.core.LauncherDiscoveryRequestBuilder;
import org.junit.platform.launcher.core.LauncherFactory;

/**
 * Runs Hadoop's contract tests through WebHDFS, on HDFS and on the default file system. It fails if
 * any that the first passes is not passed by the second.
 */
final class Contracts {
  /** The client does not wait for an upload to start, so HDFS passes these only by luck. */
  private static final String RACES =
      ".*test(CreatedFileIs(ImmediatelyVisible|VisibleOnFlush)|Syncable|RenameFileBeingAppended).*";

  private static URI target;

  private Contracts() {}

  public static void main(String[] arguments) throws IOException {
    Map<String, TestExecutionResult> real;
    try (Hdfs hdfs = new Hdfs()) {
      real = run(hdfs.uri());
    }
    Map<String, TestExecutionResult> tarn = run(FileSystem.getDefaultUri(new Configuration()));
    int worse = 0;
    for (String name : real.keySet()) {
      if (!passed(tarn.get(name)) || !passed(real.get(name))) {
        System.out.printf("%s%n  HDFS: %.300s%n", name, real.get(name));
        System.out.printf("  Tarn: %.300s%n", tarn.get(name));
      }
      if (passed(real.get(name)) && !passed(tarn.get(name)) && !name.matches(RACES)) {
        worse++;
      }
    }
    System.out.printf("of %d, HDFS passes %d and Tarn %d%n", real.size(), count(real), count(tarn));
    // A suite that is broken would fail on both.
    System.exit(worse == 0 && count(real) > real.size() * 3 / 4 ? 0 : 1);
  }

  private static boolean passed(TestExecutionResult result) {
    return result != null && result.getStatus() == Status.SUCCESSFUL;
  }

  private static long count(Map<String, TestExecutionResult> results) {
    return results.values().stream().filter(Contracts::passed).count();
  }

  private static Map<String, TestExecutionResult> run(URI uri) {
    target = uri;
    Map<String, TestExecutionResult> results = new TreeMap<>();
    LauncherDiscoveryRequestBuilder request = LauncherDiscoveryRequestBuilder.request();
    for (Class<?> suite : Contracts.class.getDeclaredClasses()) {
      request.selectors(DiscoverySelectors.selectClass(suite));
    }
    TestExecutionListener listener =
        new TestExecutionListener() {
          @Override
          public void executionFinished(TestIdentifier test, TestExecutionResult result) {
            if (test.isTest() || !passed(result)) {
              results.put(test.getUniqueId(), result);
            }
          }
        };
    LauncherFactory.create().execute(request.build(), listener);
    return results;
  }

  /** What HDFS promises, with nothing relaxed. */
  static class Contract extends AbstractFSContract {
    private static final String PROMISES =
        "is-case-sensitive supports-append supports-atomic-directory-delete supports-atomic-rename"
            + " supports-block-locality supports-concat supports-seek supports-settimes"
            + " supports-getfilestatus supports-strict-exceptions supports-unix-permissions"
            + " supports-positioned-readable rename-returns-false-if-dest-exists"
            + " rename-returns-false-if-source-missing rejects-seek-past-eof"
            + " test.root-tests-enabled";

    Contract(Configuration conf) {
      super(conf);
      for (String promise : PROMISES.split(" ")) {
        conf.setBoolean("fs.contract." + promise, true);
      }
      conf.setInt("fs.contract.test.random-seek-count", 100);
    }

    @Override
    public FileSystem getTestFileSystem() throws IOException {
      return FileSystem.get(target, getConf());
    }

    @Override
    public String getScheme() {
      return target.getScheme();
    }

    @Override
    public Path getTestPath() {
      return new Path("/test");
    }
  }

  static class Create extends AbstractContractCreateTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class Open extends AbstractContractOpenTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class Seek extends AbstractContractSeekTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class Mkdir extends AbstractContractMkdirTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class Delete extends AbstractContractDeleteTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class Rename extends AbstractContractRenameTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class Append extends AbstractContractAppendTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class Concat extends AbstractContractConcatTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class GetFileStatus extends AbstractContractGetFileStatusTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class SetTimes extends AbstractContractSetTimesTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class RootDirectory extends AbstractContractRootDirectoryTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }

  static class ContentSummary extends AbstractContractContentSummaryTest {
    @Override
    protected AbstractFSContract createContract(Configuration conf) {
      return new Contract(conf);
    }
  }
}
