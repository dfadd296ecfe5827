#!/bin/sh
printf ' The cat, the hat.\nA CAT; the end\n' >/tmp/text
printf '3 the\n2 cat\n1 a\n1 end\n1 hat\n' >/tmp/expected

if sh /app/count.sh /tmp/text | diff /tmp/expected -; then
    echo 1 >/logs/verifier/reward.txt
else
    echo 0 >/logs/verifier/reward.txt
fi
