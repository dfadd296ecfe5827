#!/bin/sh
failed=0

check() {
    got=$(echo $(sh split.sh "$1" "$2"))
    if [ "$got" = "$3" ]; then
        echo "ok    $1 between $2: $got"
    else
        echo "FAIL  $1 between $2: got $got, expected $3"
        failed=1
    fi
}

check 900 3 "300 300 300"
check 1000 3 "334 333 333"
check 1002 4 "251 251 250 250"
exit $failed
