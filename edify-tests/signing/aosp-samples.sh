#!/bin/bash
# Checks that the signed samples of Android's recovery verify with their own key and no other.
# Usage: aosp-samples.sh FOLDER [OTA]
set -euo pipefail

samples=${1:?usage: aosp-samples.sh FOLDER [OTA]}
ota=${2:-target/debug/ota}
kinds=(v1 v2 v3 v4 v5 4096bits)
checks=0

# expect STATUS TEXT ARGUMENTS...
expect() {
    local wanted=$1 text=$2 status=0 said
    shift 2
    said=$("$ota" "$@" 2>&1) || status=$?
    if [[ $status != "$wanted" || $said != *"$text"* ]]; then
        printf 'FAIL: ota %s\nwanted status %s and "%s", got status %s and: %s\n' \
            "$*" "$wanted" "$text" "$status" "$said" >&2
        exit 1
    fi
    checks=$((checks + 1))
}

for key in "${kinds[@]}"; do
    files=("$samples/testkey_$key.x509.pem")
    if [[ $key == v* ]]; then
        files+=("$samples/testkey_$key.txt")
        expect 0 "$(<"${files[1]}")" keys "${files[0]}"
    fi
    for file in "${files[@]}"; do
        for signer in "${kinds[@]}"; do
            case $signer-$key in
            "$key-$key") outcome=(0 "good whole-file signature") ;;
            v1-v3 | v3-v1 | v2-v4 | v4-v2) outcome=(1 "trusted only with") ;;
            *) outcome=(1 "not trusted") ;;
            esac
            expect "${outcome[@]}" verify "$samples/otasigned_$signer.zip" --cert "$file"
        done
        expect 1 "only a JAR signature" verify "$samples/jarsigned.zip" --cert "$file"
        expect 1 "not signed" verify "$samples/unsigned.zip" --cert "$file"
        expect 1 "not signed" verify "$samples/ziptest_valid.zip" --cert "$file"
    done
done
echo "Android's signed samples: $checks checks passed"
