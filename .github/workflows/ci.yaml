name: CI

on:
  pull_request:
  push:
    branches: [main]
    tags: ["v*"]

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests build the first release from the history.
          fetch-depth: 0
      - uses: actions/setup-go@v5
        with:
          go-version-file: tests/kube/tools/go.mod
          cache: false
      - run: rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt && rustup default 1.95
      - uses: actions/cache@v4
        with:
          path: ~/.cache/spider-kube
          key: kube-tools-${{ hashFiles('tests/kube/tools/go.sum') }}
      - uses: actions/cache@v4
        with:
          path: ~/.cache/spider-first-release
          key: first-release-${{ hashFiles('tests/upgrade/first-release') }}
      # The runner's Docker packages conflict with the containerd and runc that the test clusters install.
      - run: sudo apt-get remove -y containerd.io docker-ce
      - run: sudo env "PATH=$PATH" "HOME=$HOME" .ci/run

  # Set the repository variable REGISTRY to the host of an OCI registry. Unless that takes the workflow's own token,
  # set the variable REGISTRY_USER and the secret REGISTRY_TOKEN too.
  publish:
    if: startsWith(github.ref, 'refs/tags/v')
    needs: check
    runs-on: ubuntu-24.04
    permissions:
      contents: read
      packages: write
    env:
      REGISTRY: ${{ vars.REGISTRY }}
      REGISTRY_USER: ${{ vars.REGISTRY_USER || github.actor }}
      REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN || github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - name: Publish the image and the charts
        run: |
          version=${GITHUB_REF_NAME#v}
          owner=${REGISTRY:?set the repository variable REGISTRY}/${GITHUB_REPOSITORY_OWNER,,}
          docker login "$REGISTRY" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_TOKEN"
          helm registry login "$REGISTRY" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_TOKEN"
          docker build --tag "$owner/spider:$version" .
          docker push "$owner/spider:$version"
          sed -i "s|localhost/spider|$owner/spider|" charts/spider-operator/values.yaml
          for chart in spider-operator spider-region; do
            helm package "charts/$chart" --version "$version" --app-version "$version"
            helm push "$chart-$version.tgz" "oci://$owner/charts"
          done
