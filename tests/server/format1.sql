CREATE TABLE sample_users AS SELECT 'user ' || g AS name, date '2020-01-01' + g AS joined FROM generate_series(1, 20) g;
CREATE TABLE sample_posts AS SELECT 'user ' || u AS author, (n % 3)::numeric AS score
    FROM generate_series(1, 20) u, generate_series(1, 40 / u) n;
CREATE INDEX ON sample_posts (author, score);
