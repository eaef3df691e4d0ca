-- Describes each table and view that this transaction has opened, and each function that the query in $1 may call.
-- Locks show the relations, even those behind views and functions. Functions take no locks, so they are found by name.
WITH RECURSIVE opened AS (
    SELECT relation AS oid, object.type AS kind, object.identity AS name
    FROM (SELECT DISTINCT relation FROM pg_locks WHERE pid = pg_backend_pid() AND locktype = 'relation') AS locks,
        pg_identify_object('pg_class'::regclass, relation, 0) AS object
    -- The lower numbers are the system's own.
    WHERE relation >= 16384 AND object.type IN ('table', 'view', 'materialized view', 'foreign table')
), code (function, definition) AS (
    SELECT 0::oid, $1::text COLLATE "C"
    UNION
    SELECT 0::oid, pg_get_viewdef(oid) FROM opened WHERE kind = 'view'
    UNION
    SELECT called.oid, pg_get_functiondef(called.oid)
    FROM code, regexp_split_to_table(definition, '[^\w$\u0080-\U0010ffff]+') AS word, pg_proc AS called
    WHERE called.proname IN (word::name, lower(word)::name) AND called.oid >= 16384 AND called.prokind = 'f'
), called AS (
    SELECT oid, proname, probin, xmax FROM pg_proc WHERE oid IN (SELECT function FROM code)
), definitions (oid, replaced_by) AS (
    -- These rows are as the snapshot has them. A row's xmax is the transaction that has since replaced it, or tried to.
    SELECT oid, xmax FROM pg_class WHERE oid IN (SELECT oid FROM opened)
    UNION ALL
    SELECT attrelid, xmax FROM pg_attribute WHERE attrelid IN (SELECT oid FROM opened)
    UNION ALL
    SELECT ev_class, xmax FROM pg_rewrite WHERE ev_class IN (SELECT oid FROM opened)
    UNION ALL
    SELECT inhparent, xmax FROM pg_inherits WHERE inhparent IN (SELECT oid FROM opened)
    UNION ALL
    SELECT class.oid, schema.xmax
    FROM pg_class AS class JOIN pg_namespace AS schema ON schema.oid = class.relnamespace
    WHERE class.oid IN (SELECT oid FROM opened)
    UNION ALL
    SELECT oid, xmax FROM called
), changed AS (
    -- An xmax has 32 bits. Its distance from the snapshot's oldest running transaction gives the full number.
    SELECT oid
    FROM definitions, txid_snapshot_xmin(txid_current_snapshot()) AS oldest,
        LATERAL (SELECT (replaced_by::text::bigint - oldest) & 4294967295 AS distance) AS later
    WHERE CASE WHEN replaced_by::text <> '0' AND distance < 2147483648
        THEN txid_status(oldest + distance) = 'committed' END
), subscribed AS (
    SELECT opened.oid, bool_and(srsubstate = 'r') AS is_copied, bool_and(subenabled) AS is_enabled
    FROM opened,
        LATERAL (SELECT opened.oid AS member UNION SELECT relid::oid FROM pg_partition_ancestors(opened.oid)) AS family,
        pg_subscription_rel,
        pg_subscription AS subscription
    WHERE srrelid = member AND subscription.oid = srsubid
    GROUP BY opened.oid
)
SELECT name, CASE
    WHEN class.oid IS NULL OR opened.oid IN (SELECT oid FROM changed) THEN 'changed'
    WHEN EXISTS (
        SELECT FROM pg_inherits AS link
        WHERE inhparent = opened.oid AND (to_jsonb(link) ->> 'inhdetachpending')::bool
    ) THEN 'detaching'
    WHEN NOT is_enabled THEN 'subscription disabled'
    WHEN NOT is_copied THEN 'subscription copying'
    WHEN relpersistence = 'u' THEN 'unlogged'
    WHEN is_copied THEN 'subscribed'
    WHEN relkind = 'm' THEN 'materialized'
    WHEN relkind = 'f' THEN 'foreign'
    ELSE 'current'
END AS state
FROM opened LEFT JOIN pg_class AS class ON class.oid = opened.oid LEFT JOIN subscribed ON subscribed.oid = opened.oid
UNION ALL
SELECT proname || '()', CASE
    WHEN oid IN (SELECT oid FROM changed) THEN 'changed'
    WHEN probin LIKE '%dblink' THEN 'remote'
    ELSE 'current'
END
FROM called
ORDER BY name
