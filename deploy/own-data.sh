#!/bin/sh
# Run as root, this makes sure that a user can write to the data folder: own-data.sh USER FOLDER
#
# Docker makes a missing folder root's, and Kubernetes applies `fsGroup` to few volumes that many nodes share. Only
# such a new folder is given away. One that holds anything, or that is somebody's, is left as it is.
set -eu
user=$1 folder=$2

writable() {
  setpriv --reuid "$user" --regid "$(id -g "$user")" --clear-groups test -w "$folder"
}

if ! writable && [ "$(stat -c %u "$folder")" = 0 ] && [ -z "$(find "$folder" -mindepth 1 -maxdepth 1 ! -name lost+found)" ]; then
  chown "$user:" "$folder" || true # NFS may refuse even root
fi
if ! writable; then
  echo "User $(id -u "$user") cannot write to $folder, which belongs to user $(stat -c %u "$folder")." \
    "Change its owner or its mode, or build the image with that USER_ID." >&2
  exit 1
fi
