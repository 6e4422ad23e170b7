import java.io.InputStream;
import java.io.OutputStream;
import java.net.URI;
import java.security.PrivilegedExceptionAction;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.EnumSet;
import java.util.List;
import java.util.Map;
import java.util.Random;
import java.util.TreeMap;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.fs.ContentSummary;
import org.apache.hadoop.fs.FileStatus;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Options.Rename;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.fs.XAttrSetFlag;
import org.apache.hadoop.fs.permission.AclEntry;
import org.apache.hadoop.fs.permission.FsAction;
import org.apache.hadoop.fs.permission.FsPermission;
import org.apache.hadoop.hdfs.web.WebHdfsFileSystem;
import org.apache.hadoop.ipc.RemoteException;
import org.apache.hadoop.security.SecurityUtil;
import org.apache.hadoop.security.UserGroupInformation;
import org.apache.hadoop.security.token.Token;

/**
 * Sends the same random operations to HDFS and to the default file system, as a superuser and as
 * ann, and compares each result and then the trees. Its arguments are ann's delegation token, the
 * first seed, and how many seeds to try.
 */
final class Differential {
  private static final String[] NAMES = {"a", "b", "c d+%3A=é"};
  private static final short[] MODES = {0777, 0755, 0700, 0644, 0666, 01777, 0555};
  private static final String[] ACLS = {"user:ann:rwx", "user:ann:r--", "default:user:ann:rwx"};
  private static final int STEPS = 60;

  private interface Action {
    Object on(WebHdfsFileSystem fs) throws Exception;
  }

  private interface Effect {
    void on(WebHdfsFileSystem fs) throws Exception;
  }

  private record Step(String name, String detail, Action action) {}

  /** One user's clients. */
  private record Clients(WebHdfsFileSystem hdfs, WebHdfsFileSystem tarn) {}

  private final Random random;
  private final Path root;
  private final Clients admin;
  private final Clients ann;

  private Differential(long seed, Clients admin, Clients ann) {
    this.random = new Random(seed);
    this.root = new Path("/seed-" + seed);
    this.admin = admin;
    this.ann = ann;
  }

  public static void main(String[] arguments) throws Exception {
    Configuration conf = new Configuration();
    URI tarn = FileSystem.getDefaultUri(conf);
    Token<?> token = new Token<>();
    token.decodeFromUrlString(arguments[0]);
    token.setService(SecurityUtil.buildTokenService(tarn));
    UserGroupInformation ann = UserGroupInformation.createRemoteUser("ann");
    ann.addToken(token);
    Map<String, Integer> outcomes = new TreeMap<>();
    int failures = 0;
    try (Hdfs hdfs = new Hdfs()) {
      PrivilegedExceptionAction<Clients> connect =
          () ->
              new Clients(
                  (WebHdfsFileSystem) FileSystem.get(hdfs.uri(), conf),
                  (WebHdfsFileSystem) FileSystem.get(tarn, conf));
      Clients asAdmin = connect.run();
      Clients asAnn = ann.doAs(connect);
      long first = Long.parseLong(arguments[1]);
      for (long seed = first; seed < first + Long.parseLong(arguments[2]); seed++) {
        failures += new Differential(seed, asAdmin, asAnn).run(outcomes);
      }
    }
    System.out.println(outcomes + "; differences: " + failures);
    System.exit(failures == 0 ? 0 : 1);
  }

  /** Returns how many differences it has found. It stops once the trees have parted. */
  private int run(Map<String, Integer> outcomes) throws Exception {
    for (FileSystem fs : List.of(admin.hdfs, admin.tarn)) {
      fs.mkdirs(root);
      fs.setPermission(root, new FsPermission((short) 0777));
      fs.setOwner(root, "admin", "staff");
    }
    int differences = 0;
    for (int count = 0; count < STEPS; count++) {
      int user = random.nextInt(2);
      Clients clients = user == 0 ? admin : ann;
      Step step = step();
      String real = outcome(step, clients.hdfs);
      String tarn = outcome(step, clients.tarn);
      outcomes.merge(real.endsWith("Exception") ? real : "done", 1, Integer::sum);
      if (!real.equals(tarn) && !isDeliberate(step, real, tarn)) {
        System.out.printf("%s, user %d, %s: HDFS %s, Tarn %s%n", step.name, user, step.detail,
            real, tarn);
        differences++;
        if (!tree(admin.hdfs, root).equals(tree(admin.tarn, root))) {
          return differences;
        }
      }
    }
    List<String> real = tree(admin.hdfs, root);
    List<String> tarn = tree(admin.tarn, root);
    if (!real.equals(tarn)) {
      System.out.printf("tree: HDFS %s%n      Tarn %s%n", real, tarn);
      differences++;
    }
    return differences;
  }

  /** The one difference in docs/webhdfs.md that the steps do not avoid. */
  private static boolean isDeliberate(Step step, String real, String tarn) {
    return step.name.equals("delete")
        && real.equals("AccessControlException")
        && tarn.equals("PathIsNotEmptyDirectoryException");
  }

  private static String outcome(Step step, WebHdfsFileSystem fs) {
    try {
      return String.valueOf(step.action.on(fs));
    } catch (Exception thrown) {
      String name = thrown instanceof RemoteException remote ? remote.getClassName() : null;
      return (name == null ? thrown.getClass().getName() : name).replaceAll(".*[.]", "");
    }
  }

  private Path path() {
    Path path = root;
    for (int depth = 1 + random.nextInt(5) / 2; depth > 0; depth--) {
      path = new Path(path, NAMES[random.nextInt(NAMES.length)]);
    }
    return path;
  }

  @SuppressWarnings("deprecation") // The rename with options.
  private Step step() {
    Path path = path();
    final Path other = path();
    final Path sibling = new Path(path.getParent(), other.getName());
    boolean flag = random.nextBoolean();
    byte[] data = new byte[1 + random.nextInt(1500)];
    random.nextBytes(data);
    FsPermission mode = new FsPermission(MODES[random.nextInt(MODES.length)]);
    final List<AclEntry> acl = AclEntry.parseAclSpec(ACLS[random.nextInt(ACLS.length)], true);
    final XAttrSetFlag wish = flag ? XAttrSetFlag.CREATE : XAttrSetFlag.REPLACE;
    Map<String, Action> actions = new TreeMap<>();
    for (String often : new String[] {"", " again"}) {
      actions.put("mkdirs" + often, fs -> fs.mkdirs(path, mode));
      actions.put("create" + often, done(fs -> write(fs.create(path, flag), data)));
    }
    actions.put("append", done(fs -> write(fs.append(path), data)));
    actions.put("read", fs -> read(fs, path));
    actions.put("checksum", fs -> fs.getFileChecksum(path));
    actions.put("stat", fs -> describe(fs.getFileStatus(path)));
    actions.put("list", fs -> Arrays.stream(fs.listStatus(path)).map(this::describe).toList());
    actions.put("summary", fs -> describe(fs.getContentSummary(path)));
    actions.put("rename", fs -> fs.rename(path, other));
    actions.put("move", done(fs -> fs.rename(path, other, flag ? Rename.OVERWRITE : Rename.NONE)));
    actions.put("delete", fs -> fs.delete(path, flag));
    // Within a block, HDFS would finish later.
    actions.put("truncate", fs -> fs.truncate(path, flag ? 0 : 1 << 20));
    actions.put("concat", done(fs -> concat(fs, path, sibling)));
    actions.put("chmod", done(fs -> fs.setPermission(path, mode)));
    actions.put("chown", done(fs -> fs.setOwner(path, flag ? "ann" : "admin", null)));
    actions.put("times", done(fs -> fs.setTimes(path, 1000, -1)));
    actions.put("access", done(fs -> fs.access(path, flag ? FsAction.READ : FsAction.ALL)));
    actions.put("setfacl", done(fs -> fs.modifyAclEntries(path, acl)));
    actions.put("unsetfacl", done(fs -> fs.removeAcl(path)));
    actions.put("getfacl", fs -> fs.getAclStatus(path).getEntries());
    actions.put("setxattr", done(fs -> fs.setXAttr(path, "user.x", data, EnumSet.of(wish))));
    actions.put("getxattr", fs -> Arrays.hashCode(fs.getXAttr(path, "user.x")));
    String name = new ArrayList<>(actions.keySet()).get(random.nextInt(actions.size()));
    String detail = String.format("%s %s %s %s %s", path, other, flag, mode, acl);
    return new Step(name.replace(" again", ""), detail, actions.get(name));
  }

  private static Action done(Effect effect) {
    return fs -> {
      effect.on(fs);
      return "done";
    };
  }

  private static void write(OutputStream stream, byte[] data) throws Exception {
    try (stream) {
      stream.write(data);
    }
  }

  private static int read(FileSystem fs, Path path) throws Exception {
    try (InputStream stream = fs.open(path)) {
      return Arrays.hashCode(stream.readAllBytes());
    }
  }

  /** HDFS refuses an empty source, and Tarn does not. */
  private static void concat(FileSystem fs, Path target, Path source) throws Exception {
    FileStatus[] found = fs.globStatus(source);
    if (found == null || found.length == 0 || found[0].isDirectory() || found[0].getLen() > 0) {
      fs.concat(target, new Path[] {source});
    }
  }

  private String describe(FileStatus status) {
    return String.format("%s %s %d %s %s:%s", status.getPath().toUri().getPath(),
        status.isDirectory(), status.getLen(), status.getPermission(), status.getOwner(),
        status.getGroup());
  }

  private String describe(ContentSummary summary) {
    return summary.getLength() + " " + summary.getFileCount() + " " + summary.getDirectoryCount();
  }

  private List<String> tree(FileSystem fs, Path folder) throws Exception {
    List<String> lines = new ArrayList<>();
    for (FileStatus entry : fs.listStatus(folder)) {
      lines.add(describe(entry) + fs.getAclStatus(entry.getPath()).getEntries());
      Path path = entry.getPath();
      lines.addAll(entry.isDirectory() ? tree(fs, path) : List.of("" + read(fs, path)));
    }
    return lines;
  }
}
