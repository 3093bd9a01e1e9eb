#!/usr/bin/env bash
# Installs the system packages that the tests need, or fails with the command that would. The tests fetch the servers.
set -euo pipefail

has() { command -v "$1" >/dev/null; }
has_library() { [[ $(uname) != Linux ]] || grep -q "$1" <<<"$(PATH=$PATH:/sbin ldconfig -p)"; }

missing=()
# For MongoDB 4.4, which comes in a wheel.
has_library libcurl.so.4 || missing+=(libcurl4)
has_library libssl.so.3 || missing+=(libssl3)
has_library liblzma.so.5 || missing+=(liblzma5)
has pip3 || has pip || missing+=(python3-pip)
# For Cassandra, which comes as jars.
has java || missing+=(openjdk-17-jre-headless)
has mvn || missing+=(maven)
# For the HTML report, the live page and Temporal's Web UI.
has chromium || has chromium-browser || has google-chrome || missing+=(chromium)
has ps || missing+=(procps)

if ((${#missing[@]} > 0)); then
  sudo=()
  ((EUID == 0)) || sudo=(sudo --non-interactive)
  if ! { has apt-get && "${sudo[@]}" apt-get update -qq &&
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null; }; then
    echo "The tests need packages that could not be installed. Run: sudo apt-get install ${missing[*]}" >&2
    exit 1
  fi
fi

if ! has micromamba; then
  echo 'The tests fetch mongod, mongos and Java 11 from conda-forge, and need micromamba on PATH for that.' >&2
  echo 'Run: conda install --channel conda-forge micromamba, or brew install micromamba' >&2
  exit 1
fi
