# Minimal Debian 13, with its updates and security updates.
#
# mmdebstrap adds those two suites only to its own default mirror, so they are spelled out for
# `--var MIRROR=URL`. SECURITY_MIRROR defaults to that URL plus "-security".
# COMPONENTS defaults to main.
#
# The keyring is named because mmdebstrap would guess one from the build machine's tables and write that
# path into the image. The customize hooks take out that machine's name and the day the accounts were made.
PackagerType: deb
AutoRebuild: false
BootstrapContainer: debian:13
BootstrapCommand:
  - sh
  - -c
  - |
    [ -z "$4" ] || : "${3:?SECURITY_MIRROR needs MIRROR too}"
    if [ "$1" = /imaginator-bootstrap/root ]; then  # In the BootstrapContainer.
      apt-get -q update || exit
      DEBIAN_FRONTEND=noninteractive apt-get -qy --no-install-recommends install mmdebstrap arch-test || exit
    fi
    set -- "$1" "$2" "$3" "$4" "$(echo "${5:-main}" | tr , ' ')"
    exec mmdebstrap --variant=minbase --architectures="$2" --components="$5" \
      --keyring=/usr/share/keyrings/debian-archive-keyring.gpg --skip=check/signed-by \
      --customize-hook='echo localhost > "$1/etc/hostname"' \
      --customize-hook='printf "127.0.0.1 localhost\n::1 localhost\n" > "$1/etc/hosts"' \
      --customize-hook='sed -i -E "s/^([^:]*:[^:]*:)[0-9]+/\1/" "$1"/etc/shadow*' \
      trixie "$1" \
      ${3:+"deb $3 trixie $5"} \
      ${3:+"deb $3 trixie-updates $5"} \
      ${3:+"deb ${4:-${3%/}-security} trixie-security $5"}
  - bootstrap
  - $dir              # $1
  - $ARCH             # $2
  - $MIRROR           # $3
  - $SECURITY_MIRROR  # $4
  - $COMPONENTS       # $5
