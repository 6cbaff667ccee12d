# Builds the archives and the Debian packages. A tag such as v1.2.3 also drafts a release with them.
name: Release

on:
  push:
    tags: ["v[0-9]*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    strategy:
      matrix:
        include:
          # Static, so that they run on any distribution. With no C in the build, Rust's own
          # linker is all that cross-compiling takes.
          - { target: x86_64-unknown-linux-musl, os: ubuntu-latest }
          - { target: aarch64-unknown-linux-musl, os: ubuntu-latest, flags: -C linker=rust-lld }
          - { target: armv7-unknown-linux-musleabihf, os: ubuntu-latest, flags: -C linker=rust-lld }
          - { target: arm-unknown-linux-musleabihf, os: ubuntu-latest, flags: -C linker=rust-lld }
          - { target: aarch64-apple-darwin, os: macos-latest }
          - { target: x86_64-apple-darwin, os: macos-latest }
          - { target: x86_64-pc-windows-msvc, os: windows-latest, flags: -C target-feature=+crt-static }
    runs-on: ${{ matrix.os }}
    env:
      TARGET: ${{ matrix.target }}
      RUSTFLAGS: ${{ matrix.flags }}
    steps:
      - uses: actions/checkout@v6
        with: { persist-credentials: false }
      - run: rustup toolchain install stable --profile minimal --target "$TARGET" --no-self-update
      - run: cargo +stable build --release --locked --bins --target "$TARGET"
      - name: Collect the programs
        run: |
          mkdir programs
          find "target/$TARGET/release" -maxdepth 1 -type f \( -name '*.exe' -o ! -name '*.*' \) \
            -exec cp {} programs \;
      - uses: actions/upload-artifact@v7
        with:
          name: ${{ matrix.target }}
          path: programs
          if-no-files-found: error
          retention-days: 1

  package:
    needs: build
    runs-on: ubuntu-latest
    permissions:
      contents: write
    env:
      # It writes the man pages and completions for all the archives.
      NATIVE: ${{ github.workspace }}/programs/x86_64-unknown-linux-musl/kissferry
    steps:
      - uses: actions/checkout@v6
        with: { persist-credentials: false }
      - uses: actions/download-artifact@v8
        with: { path: programs }
      - name: Pack the archives and the packages
        run: |
          chmod +x "$NATIVE"
          mkdir archives && cd archives
          for programs in ../programs/*; do
            ../deploy/package "$(basename "$programs")" "$programs" "$NATIVE"
          done
          sha256sum kissferry* >SHA256SUMS
      - uses: actions/upload-artifact@v7
        with: { name: archives, path: archives }
      - name: Draft the release
        if: github.ref_type == 'tag'
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          if [[ $("$NATIVE" --version) != "kissferry ${GITHUB_REF_NAME#v}" ]]; then
            echo "::error::$GITHUB_REF_NAME is not the version in Cargo.toml"
            exit 1
          fi
          gh release create "$GITHUB_REF_NAME" --draft --verify-tag --generate-notes archives/*
