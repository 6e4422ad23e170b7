#!/bin/sh
# Makes this machine the node that this folder describes. Run it as root.
# It restarts no node that is running, so it is safe to run on all at once.
set -eu
cd "$(dirname "$0")"

fail() {
  echo "install.sh: $1" >&2
  exit 1
}

[ "$(id -u)" = 0 ] || fail "run it as root"
[ ! -f tarn ] || install -m 755 tarn /usr/local/bin/tarn
# These are where systemd looks, in this order.
[ -x /usr/local/bin/tarn ] || [ -x /usr/bin/tarn ] || fail "install Tarn's package first, or put its binary into this folder"
if [ -x /usr/local/bin/tarn ] && [ -x /usr/bin/tarn ]; then
  echo "install.sh: the node runs /usr/local/bin/tarn; delete that for it to run the package's" >&2
fi
if [ -f /etc/tarn/cluster.key ] && ! cmp -s cluster.key /etc/tarn/cluster.key; then
  fail "/etc/tarn/cluster.key is another cluster's; delete it if it is to be replaced"
fi

id tarn >/dev/null 2>&1 || useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin tarn
sed -n 's/^ReadWritePaths=-//p' tarn.service | while read -r folder; do
  if [ -d "$folder" ] && [ "$(stat -L -c %U "$folder")" != tarn ] &&
    [ -n "$(find "$folder/" -type f -print -quit)" ]; then
    fail "$folder has other files; name an empty folder, or give it to the user tarn"
  fi
  install -d -o tarn -g tarn -m 700 "$folder"
done

install -d -g tarn -m 750 /etc/tarn
install -g tarn -m 640 node.toml cluster.key ca.pem node.pem node.key /etc/tarn/
install -m 644 tarn.service /etc/systemd/system/
systemctl daemon-reload
systemctl enable --now tarn
