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

folders=$(sed -n 's/^ReadWritePaths=-//p' tarn.service)
# Nothing is made in a mount point whose file system is missing.
for mount in $(findmnt --fstab --noheadings --raw --output TARGET 2>/dev/null || true); do
  for folder in $folders; do
    case "$folder/" in
    "$mount"/*) mountpoint -q "$mount" || fail "$mount is in /etc/fstab but not mounted, and $folder needs it" ;;
    esac
  done
done

# Whether a folder is on the root file system, or would be if it were made.
is_on_root() {
  if [ -e "$1" ]; then [ "$(stat -L -c %d "$1")" = "$(stat -c %d /)" ]; else is_on_root "$(dirname "$1")"; fi
}

id tarn >/dev/null 2>&1 || useradd --system --user-group --home-dir /nonexistent --shell /usr/sbin/nologin tarn
for folder in $folders; do
  if [ "$(stat -L -c %U "$folder" 2>/dev/null)" != tarn ]; then
    # Every gateway has to see the same folder there, so on the root file system it is most likely a mount point.
    if grep -qxF "X-StorageAccount=$folder" tarn.service && is_on_root "$folder"; then
      fail "the storage account $folder is not mounted; mount it, or if it belongs on the root file system, make it and give it to the user tarn"
    fi
    if [ -d "$folder" ] && [ -n "$(find "$folder/" -type f -print -quit)" ]; then
      fail "$folder has other files; name an empty folder, or give it to the user tarn"
    fi
  fi
  install -d -o tarn -g tarn -m 700 "$folder"
done

install -d -g tarn -m 750 /etc/tarn
install -g tarn -m 640 node.toml cluster.key ca.pem node.pem node.key /etc/tarn/
install -m 644 tarn.service /etc/systemd/system/
systemctl daemon-reload
systemctl enable --now tarn
