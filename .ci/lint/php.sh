#!/usr/bin/env bash
source .ci/lib.sh

git ls-files -z '*.php' | xargs -0 -n1 php -l
git ls-files -z '*.php' | xargs -0 phpcs --standard=PSR12
