import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.InputStream;
import java.io.OutputStream;
import java.net.HttpURLConnection;
import java.net.URI;
import java.security.MessageDigest;
import java.time.ZoneOffset;
import java.time.ZonedDateTime;
import java.time.format.DateTimeFormatter;
import java.util.HexFormat;
import javax.crypto.Mac;
import javax.crypto.spec.SecretKeySpec;

/** Small puts and gets through S3, without an SDK, which would be what was measured. */
final class S3Load extends Load {
  private static final URI ENDPOINT = URI.create(System.getenv("AWS_ENDPOINT_URL"));
  private static final DateTimeFormatter TIME = DateTimeFormatter.ofPattern("yyyyMMdd'T'HHmmss'Z'");
  private static final String SIGNED = "host;x-amz-content-sha256;x-amz-date";
  private static final String UNSIGNED = "UNSIGNED-PAYLOAD";

  private S3Load(String[] arguments) {
    super(arguments);
  }

  public static void main(String[] arguments) throws Exception {
    System.setProperty("http.maxConnections", arguments[1]);
    send("PUT", "/bench", 0, 0);
    new S3Load(arguments).run();
  }

  @Override
  void runRound() {
    String folder = "/bench/" + round + "/";
    measure("put", number -> send("PUT", folder + number, number, (int) size).length + size);
    measure("get", number -> {
      byte[] data = send("GET", folder + number, 0, 0);
      return require(data.length == size) + check(number, data, data.length);
    });
  }

  private static byte[] send(String method, String path, long offset, int length) throws Exception {
    HttpURLConnection call = (HttpURLConnection) ENDPOINT.resolve(path).toURL().openConnection();
    String time = TIME.format(ZonedDateTime.now(ZoneOffset.UTC));
    call.setRequestMethod(method);
    call.setRequestProperty("x-amz-content-sha256", UNSIGNED);
    call.setRequestProperty("x-amz-date", time);
    call.setRequestProperty("Authorization", authorization(method, path, time));
    if (method.equals("PUT")) {
      call.setDoOutput(true);
      try (OutputStream body = call.getOutputStream()) {
        body.write(NOISE, start(offset), length);
      }
    }
    try (InputStream body = call.getInputStream()) {
      return body.readAllBytes();
    }
  }

  private static String authorization(String method, String path, String time) throws Exception {
    String request = String.join("\n", method, path, "", "host:" + ENDPOINT.getAuthority(),
        "x-amz-content-sha256:" + UNSIGNED, "x-amz-date:" + time, "", SIGNED, UNSIGNED);
    byte[] digest = MessageDigest.getInstance("SHA-256").digest(request.getBytes(UTF_8));
    String scope = time.substring(0, 8) + "/us-east-1/s3/aws4_request";
    byte[] key = ("AWS4" + System.getenv("AWS_SECRET_ACCESS_KEY")).getBytes(UTF_8);
    for (String part : scope.split("/")) {
      key = tag(key, part);
    }
    HexFormat hex = HexFormat.of();
    String text = String.join("\n", "AWS4-HMAC-SHA256", time, scope, hex.formatHex(digest));
    return "AWS4-HMAC-SHA256 Credential=" + System.getenv("AWS_ACCESS_KEY_ID") + "/" + scope
        + ", SignedHeaders=" + SIGNED + ", Signature=" + hex.formatHex(tag(key, text));
  }

  private static byte[] tag(byte[] key, String text) throws Exception {
    Mac mac = Mac.getInstance("HmacSHA256");
    mac.init(new SecretKeySpec(key, "HmacSHA256"));
    return mac.doFinal(text.getBytes(UTF_8));
  }
}
