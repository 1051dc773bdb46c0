#!/bin/sh
# A script writes another and executes it through env, with an argument that is not UTF-8.
# expect: 377
# expect-stderr: ^inner \d+$
printf '#!/usr/bin/env sh\necho "inner $$" >&2\nprintf %%s "$1" | od -b\n' >'inner é'
chmod +x 'inner é'
exec './inner é' "$(printf 'a\377')"
