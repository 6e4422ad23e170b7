import java.io.File;
import java.io.IOException;
import java.net.URI;
import java.util.logging.LogManager;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.MiniDFSCluster;

/** A real HDFS on loopback, in the working folder, to compare Tarn with. */
final class Hdfs implements AutoCloseable {
  private final MiniDFSCluster cluster;

  Hdfs() throws IOException {
    // Its web server warns of every POST.
    LogManager.getLogManager().reset();
    Configuration conf = new Configuration(false);
    conf.addResource("core-default.xml");
    conf.set("hadoop.user.group.static.mapping.overrides", "admin=;ann=");
    conf.set("dfs.namenode.accesstime.precision", "1");
    conf.set("dfs.client.block.write.replace-datanode-on-failure.policy", "NEVER");
    conf.set("dfs.namenode.fs-limits.min-block-size", "0");
    // Or it would format a folder in /tmp.
    conf.set("dfs.namenode.edits.dir", "${dfs.namenode.name.dir}");
    conf.set("hadoop.tmp.dir", new File("tmp").getAbsolutePath());
    cluster = new MiniDFSCluster.Builder(conf, new File("hdfs")).numDataNodes(1).build();
    cluster.waitActive();
  }

  URI uri() {
    return URI.create("webhdfs://127.0.0.1:" + cluster.getNameNode().getHttpAddress().getPort());
  }

  @Override
  public void close() {
    cluster.shutdown();
  }
}
