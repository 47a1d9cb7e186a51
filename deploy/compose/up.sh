#!/usr/bin/env bash
# Makes the secrets and the image if they are missing, starts the cluster, and waits until it is ready.
set -euo pipefail
cd "$(dirname "$0")"

compose() {
    if docker compose version >/dev/null 2>&1; then docker compose "$@"; else docker-compose "$@"; fi
}

# The directory keeps other users out. The files must be readable by the containers' own user.
secrets=${SECRETS_DIR:-$PWD/secrets}
install -d -m 700 "$secrets"
for name in password cluster-secret; do
    [[ -s $secrets/$name ]] && continue
    od -An -N24 -tx1 /dev/urandom | tr -d ' \n' >"$secrets/$name"
    chmod 644 "$secrets/$name"
done

image=${PICKET_IMAGE:-picket}
docker image inspect "$image" >/dev/null 2>&1 || docker build --tag "$image" ../..
compose up --detach

tries=0
until compose exec -T sentinel-1 picket status 2>&1 | grep '^The cluster is healthy'; do
    if ((++tries > 120)); then
        echo "The cluster is not healthy yet. See: docker compose logs" >&2
        exit 1
    fi
    sleep 1
done

cat <<END

  Try it:       REDISCLI_AUTH=\$(cat $secrets/password) redis-cli -p ${PROXY_PORT:-6379} SET hello world
  Status page:  http://127.0.0.1:${STATUS_PORT:-9121} (user "default", and that password)
END
