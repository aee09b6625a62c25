//! The 22 TPC-H queries: `tpchgen`'s templates, with the specification's validation parameters.

const PARAMETERS: [&str; 22] = [
    "90",
    "15|BRASS|EUROPE",
    "BUILDING|1995-03-15",
    "1993-07-01",
    "ASIA|1994-01-01",
    "1994-01-01|0.06|24",
    "FRANCE|GERMANY",
    "BRAZIL|AMERICA|ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY|0.0001",
    "MAIL|SHIP|1994-01-01",
    "special|requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9",
    "Brand#23|MED BOX",
    "300",
    "Brand#12|Brand#23|Brand#34|1|10|20",
    "forest|1994-01-01|CANADA",
    "SAUDI ARABIA",
    "13|31|23|29|30|18|17",
];

pub const TABLES: [&str; 8] =
    ["customer", "lineitem", "nation", "orders", "part", "partsupp", "region", "supplier"];

/// Each query's name and text.
pub fn all() -> impl Iterator<Item = (String, String)> {
    (1..).zip(PARAMETERS).map(|(number, parameters)| {
        let mut sql = tpchgen::q_and_a::queries::query(number)
            .unwrap_or_default()
            .replace("revenue:s", "revenue")
            .replace("day (3)", "day");
        // From the last, or `:1` would match the start of `:10`.
        for (position, value) in
            parameters.split('|').enumerate().collect::<Vec<_>>().into_iter().rev()
        {
            sql = sql.replace(&format!(":{}", position + 1), value);
        }
        // The one query with a view becomes a single statement.
        if let [view, query, ..] = sql.split(';').collect::<Vec<_>>()[..]
            && let Some((head, body)) =
                view.trim().strip_prefix("create view").and_then(|view| view.split_once(" as"))
        {
            sql = format!("with {head} as ({body}) {query}");
        }
        (format!("q{number}"), sql)
    })
}
