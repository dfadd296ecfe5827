#!/bin/sh
cat >/app/count.sh <<'END'
#!/bin/sh
export LC_ALL=C
tr A-Z a-z <"$1" | tr -cs a-z '\n' | grep . | sort | uniq -c |
    awk '{ print $1, $2 }' | sort -k1,1nr -k2
END
