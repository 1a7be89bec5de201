# Each line runs in a shell of its own. One that starts with `hashlake` is given `--format jsonl`,
# and its text names its promises, so a released line cannot change. Any other line must succeed.

# Rows.
for i in $(seq 60); do echo "{\"id\":$i,\"vector\":[$((i % 7 + 1)),$((i % 11))],\"body\":\"note $i\"}"; done > rows.jsonl
echo '{"id":1,"vector":[9,1],"body":"ours"}' > ours.jsonl
printf '{"id":1,"vector":[1,9],"body":"theirs"}\n{"id":99,"vector":[1,8],"body":"new"}\n' > theirs.jsonl
printf '{"id":2,"vector":[1,1]}\n{"id":3,"vector":[1]}\n' > bad.jsonl
printf '[1,2]\n[2,1]\n' > queries.jsonl
echo '[1,2,3,4,5,6,7,8,9,10]' > ten.jsonl
hashlake demo
hashlake completions bash
hashlake ingest s rows.jsonl --keywords body --index ivf --cells 4 --stats
hashlake ingest numbered queries.jsonl
hashlake ingest s bad.jsonl
hashlake ingest s bad.jsonl --skip-bad-rows
hashlake query s --vector [1,2] --stats
hashlake query s --vectors queries.jsonl
hashlake query s --like 1 --select _time,_sequence,_uri
hashlake query s --keywords note
hashlake query s --vector [1,2] --explain
hashlake query s --vector [1,2] --keywords note
hashlake query s --no-such-flag
hashlake get s 1
hashlake scan s
hashlake count s
hashlake scan s -o rows.parquet
hashlake delete s 60
hashlake recall s --sample 5
hashlake reindex s --step
hashlake reindex s --cells 3
hashlake info s
seq 6000 | awk '{ printf "["; for (i = 1; i < 40; i++) printf "%f,", sin($1 * i); print "1]" }' > many.jsonl
true && hashlake ingest indexed many.jsonl --index ivf --cells 4 && hashlake reindex indexed --cells 8
hashlake info indexed
hashlake info nowhere
hashlake key index.cbor ten.jsonl
for f in parquet arrow jsonl json csv tsv npy; do hashlake scan s -o out.$f; hashlake ingest $f out.$f --input-format $f; done

# History.
hashlake tag s v1
hashlake tag s
hashlake branch s side
hashlake branch s
true && hashlake ingest s ours.jsonl && hashlake ingest s theirs.jsonl --branch side
hashlake diff s v1 side
hashlake follow s --at v1 -n 1
hashlake follow s --at v1 -n 1 --ends
hashlake merge s side --dry-run
hashlake merge s side
hashlake merge s side --prefer theirs
hashlake revert s v1
hashlake log s
hashlake branch s side --delete

# Blobs and documents.
hashlake blob put s b ours.jsonl
hashlake blob list s
hashlake blob get s b -o got
hashlake blob delete s b
echo '{"key":"b","value":1}' > docs.jsonl
hashlake doc put s d a [1]
hashlake doc import s d docs.jsonl
hashlake doc get s d a
hashlake doc list s d
hashlake doc delete s d a
hashlake doc why s d a
for type in null bool integer float string bytes list map ref; do hashlake doc list s d --type $type; done
hashlake memories s
hashlake diff s v1 main
hashlake tag s v1 --delete

# Cartridges.
echo '{"op":"create_entity","id":"f","type":"file","text":"cache","attributes":{"n":1},"ttl":"1d"}' > ops.jsonl
echo '{"op":"create_entity","id":"p","type":"person"}' >> ops.jsonl
echo '{"op":"add_relationship","source":"p","type":"changed","target":"f","attributes":{"n":1},"valid_from":0,"valid_to":"2200-01-01","half_life":"99d"}' >> ops.jsonl
git init -q repo && cd repo && touch a && git add a && git -c user.name=A -c user.email=a@example.com commit -qm first
hashlake cartridge apply s c ops.jsonl -m start
hashlake cartridge extract s notes --type note --text body
hashlake cartridge git s code repo
hashlake cartridge get s c f
hashlake cartridge search s c cache
hashlake cartridge search s c start --transactions
hashlake cartridge ask s c 'who changed files about cache?'
hashlake cartridge ask s c 'who changed files about cache?' --dry-run
hashlake cartridge walk s c p
hashlake cartridge path s c p f
hashlake cartridge edges s c
hashlake cartridge central s c
hashlake cartridge history s c f
hashlake cartridge history s c f --edges
hashlake cartridge validate s c

# HDC.
hashlake hdc create s h --dimension 1024
hashlake hdc put s h key value --id i --tag t --meta m=1
hashlake hdc put s h --from ours.jsonl
hashlake hdc recall s h key
hashlake hdc recall s h --vectors queries.jsonl --min-similarity 0
hashlake hdc get s h i
hashlake hdc consolidate s h
hashlake hdc export s h h.kmf --dialect reference
hashlake hdc export s h h.kmf --dialect draft
hashlake hdc import s h2 h.kmf
hashlake hdc delete s h i
hashlake hdc info s h
for it in whole words unicode-words word-ngrams:2 char-ngrams:3; do hashlake hdc create h ${it%:*} --text-encoder $it; done
for it in projection level; do hashlake hdc create h $it --embedding-encoder $it; done

# The neural index.
printf '[neural]\ngnn_hidden_dim = 8\ngnn_layers = 1\ngnn_heads = 1\nepochs = 1\n' > small.toml
for i in $(seq 12); do echo "{\"vector\":[$i,3],\"relevant\":[$i]}"; done > clicks.jsonl
hashlake neural build s n --config small.toml
hashlake neural train s n --feedback clicks.jsonl
hashlake neural learn s n --feedback clicks.jsonl
hashlake neural query s n --like 1 --mode vector
hashlake neural query s n --like 1 --mode neural
hashlake neural query s n --like 1 --mode subgraph
hashlake neural query s n --like 1 --mode soft
hashlake neural query s n --like 1 --mode soft --show attention
hashlake neural query s n --like 1 --mode soft --show blend
hashlake neural query s n --like 1 --mode subgraph --show edges
hashlake neural ground s n [1,2]
hashlake neural lift s n --vector [1,2]
hashlake neural update s n
hashlake neural retier s n --to hot
hashlake neural info s n
for tier in warm cool cold archive; do hashlake neural retier s n --to $tier; done

# Text.
echo '{"model_type":"bert","hidden_act":"gelu","hidden_size":2,"intermediate_size":2,"layer_norm_eps":1e-12,"max_position_embeddings":8,"num_attention_heads":1,"num_hidden_layers":0,"vocab_size":2}' > model/config.json
echo '{"pre_tokenizer":{"type":"Whitespace"},"model":{"type":"WordLevel","vocab":{"a":0,"b":1},"unk_token":"b"}}' > model/tokenizer.json
printf 'id,body,made\nx,a,2026-01-01\ny,b,2026-01-02\n' > texts.csv
hashlake ingest t texts.csv --embed body --model ./model --time made
hashlake query t --text a
hashlake info t
true && hashlake neural build t n --config small.toml
hashlake neural remember t n z 'a b'
hashlake neural context t n a

# Tracks.
true && hashlake ingest several queries.jsonl --track a
hashlake tracks several
hashlake tracks several --rename a b
hashlake tracks several --drop a
hashlake tracks several --drop b

# Upkeep.
hashlake compact s
hashlake du s
hashlake copy s copy
hashlake gc s --dry-run
hashlake verify s
rm numbered/objects/*
hashlake verify numbered
rm numbered/head
hashlake recover numbered
