// Checks through the real JDBC driver. Arguments: the URL, a writer's name and the password.
// test_jdbc.py starts the server, with a table `every_type` and a table `Sales.under_score`.

import java.lang.reflect.InvocationTargetException;
import java.math.BigDecimal;
import java.sql.*;
import java.time.Instant;
import java.util.*;
import java.util.Date;

public class JdbcChecks {
    static String url, user, password;
    static Connection connection;

    public static void main(String[] arguments) throws Exception {
        // The driver's threads would keep the process alive after a failure.
        Thread.currentThread().setUncaughtExceptionHandler((thread, failure) -> {
            failure.printStackTrace();
            System.exit(1);
        });
        url = arguments[0];
        user = arguments[1];
        password = arguments[2];
        connection = DriverManager.getConnection(url, user, password);
        everyGetter();
        browseAsDBeaverDoes();
        parametersOfEveryType();
        writesRunOnce();
        settingsLastForTheConnection();
        refusals();
        cancel();
        connection.close();
        System.out.println("all checks passed");
        System.exit(0);
    }

    static void everyGetter() throws Exception {
        var metadata = connection.getMetaData();
        int called = 0;
        for (var method : DatabaseMetaData.class.getMethods()) {
            if (method.getParameterCount() > 0) continue;
            try {
                if (method.invoke(metadata) instanceof ResultSet rows) column(rows, 1);
            } catch (InvocationTargetException failure) {
                throw new AssertionError(method.getName(), failure.getCause());
            }
            called++;
        }
        same(true, called > 130);
        same("facstore", metadata.getDatabaseProductName());
        same("\"", metadata.getIdentifierQuoteString());
        same(List.of(false, false, true, true, true), List.of(metadata.supportsTransactions(), metadata.isReadOnly(),
                metadata.supportsUnionAll(), metadata.supportsFullOuterJoins(), metadata.supportsSubqueriesInExists()));
        same(1 << 20, metadata.getMaxStatementLength());
    }

    static void browseAsDBeaverDoes() throws Exception {
        execute("create view a_view as select 1 as one");
        var metadata = connection.getMetaData();
        var seen = new ArrayList<String>();
        for (var catalog : column(metadata.getCatalogs(), 1)) {
            for (var schema : column(metadata.getSchemas(catalog, null), 1)) {
                for (var table : column(metadata.getTables(catalog, escaped(schema), "%", null), 3)) {
                    seen.add(schema + "." + table);
                    var listed = column(metadata.getColumns(catalog, escaped(schema), escaped(table), "%"), 4);
                    same(List.of(), column(metadata.getPrimaryKeys(catalog, schema, table), 1));
                    same(List.of(), column(metadata.getImportedKeys(catalog, schema, table), 1));
                    same(List.of(), column(metadata.getExportedKeys(catalog, schema, table), 1));
                    same(List.of(), column(metadata.getCrossReference(catalog, schema, table, catalog, schema, table), 1));
                    var sql = "select * from \"%s\".\"%s\".\"%s\"".formatted(catalog, schema, table);
                    try (var statement = connection.createStatement(); var rows = statement.executeQuery(sql)) {
                        if (!rows.next()) {
                            same(true, List.of("extents", "read_sets").contains(table));
                            continue;
                        }
                        do {
                            for (int at = 1; at <= listed.size(); at++) {
                                same(listed.get(at - 1), rows.getMetaData().getColumnLabel(at));
                                // Driver 18.3 has no getObject for this type, whatever the server.
                                var isZoned = rows.getMetaData().getColumnType(at) == Types.TIMESTAMP_WITH_TIMEZONE;
                                var value = isZoned ? rows.getTimestamp(at) : rows.getObject(at);
                                same(value == null, rows.getString(at) == null);
                            }
                        } while (rows.next());
                    }
                }
            }
        }
        same(List.of("Sales.underXscore", "Sales.under_score", "public.a_view", "public.every_type", "system.chunks",
                "system.extents", "system.node_load", "system.nodes", "system.objects", "system.queries",
                "system.read_sets"), seen);
        same(List.of("a_view"), column(metadata.getTables(null, null, null, new String[] {"VIEW"}), 3));
        try (var price = metadata.getColumns(null, "public", "every_type", "price")) {
            price.next();
            same(List.of(Types.DECIMAL, "DECIMAL", 9, 2), List.of(price.getInt("DATA_TYPE"), price.getString("TYPE_NAME"),
                    price.getInt("COLUMN_SIZE"), price.getInt("DECIMAL_DIGITS")));
        }
        same(List.of("b"), query("select category from every_type"));
        try (var statement = connection.createStatement()) {
            var rows = statement.executeQuery("select zoned, unsigned from every_type");
            rows.next();
            same(Instant.parse("2020-01-02T01:04:05Z"), rows.getTimestamp(1, Calendar.getInstance()).toInstant());
            same("4000000000", rows.getObject(2).toString());
        }
    }

    static void parametersOfEveryType() throws Exception {
        var moment = Timestamp.valueOf("2024-02-29 12:34:56.789");
        Object[][] columns = {
            {"boolean", true}, {"tinyint", (byte) -7}, {"smallint", (short) 300}, {"int", 70000}, {"bigint", 1L << 40},
            {"real", 1.5f}, {"double", 2.25}, {"decimal(9, 2)", new BigDecimal("12.34")}, {"varchar", "it's ? é"},
            {"bytea", new byte[] {0, -1}}, {"date", java.sql.Date.valueOf("2024-02-29")}, {"time", Time.valueOf("12:34:56")},
            {"timestamp", moment}, {"timestamp with time zone", moment},
        };
        for (var column : columns) {
            execute("create or replace table p (id int, v " + column[0] + ")");
            try (var insert = connection.prepareStatement("insert into p values (?, ?)")) {
                insert.setInt(1, 1);
                insert.setObject(2, column[1]);
                same(1, insert.executeUpdate());
                insert.setInt(1, 2);
                insert.setNull(2, Types.NULL);
                same(1, insert.executeUpdate());
            }
            try (var select = connection.prepareStatement("select id, v from p where v = ?")) {
                select.setObject(1, column[1]);
                var rows = select.executeQuery();
                same(column[0] + " 1", column[0] + (rows.next() ? " " + rows.getInt(1) : " no row"));
                var found = column[1] instanceof Timestamp ? rows.getTimestamp(2) : rows.getObject(2);
                if (found instanceof Date date) same(((Date) column[1]).getTime(), date.getTime());
                else if (found instanceof byte[] bytes) same(true, Arrays.equals((byte[]) column[1], bytes));
                else same(column[1].toString(), found.toString());
                same(false, rows.next());
            }
        }
        same(List.of("2024-02-29T12:34:56.789"), query("select replace(cast(v as varchar), 'Z', '') from p where id = 1"));
    }

    static void writesRunOnce() throws Exception {
        execute("create table w (n int)");
        try (var statement = connection.createStatement()) {
            same(false, statement.execute("insert into w values (1), (2)"));
            same(2, statement.getUpdateCount());
            same(1, statement.executeUpdate("update w set n = n + 10 where n = 2"));
        }
        try (var insert = connection.prepareStatement("insert into w values (?)")) {
            insert.setInt(1, 3);
            insert.execute();
            for (int n = 0; n < 2500; n++) {
                insert.setInt(1, 100);
                insert.addBatch();
            }
            same(2500, Arrays.stream(insert.executeBatch()).sum());
            // One value that does not fit undoes the whole batch.
            for (long n : new long[] {5, 1L << 40}) {
                insert.setLong(1, n);
                insert.addBatch();
            }
            fails("1099511627776", insert::executeBatch);
        }
        same(List.of("3"), query("select count(*) from system.objects where table_name = 'w'"));
        try (var delete = connection.prepareStatement("delete from w where n = ?")) {
            delete.setInt(1, 100);
            same(2500, delete.executeUpdate());
        }
        same(List.of("1", "3", "12"), query("select n from w order by n"));
    }

    static void settingsLastForTheConnection() throws Exception {
        var pushdown = "select value from information_schema.df_settings where name = 'facstore.pushdown'";
        execute("set facstore.pushdown = 'never'");
        var other = DriverManager.getConnection(url + "&catalog=facstore", user, password);
        try (var statement = other.createStatement()) {
            same(List.of("auto"), column(statement.executeQuery(pushdown), 1));
        }
        try {
            other.close();
        } catch (SQLException failure) {
            // With catalog=, driver 18.3 closes the session again after shutting its own channel.
            same("Channel shutdown invoked", failure.getMessage());
        }
        same(List.of("never"), query(pushdown));
    }

    static void refusals() {
        fails("wrong user name or password", () -> DriverManager.getConnection(url, user, "guess"));
        fails("needs a user name", () -> DriverManager.getConnection(url).createStatement().execute("select 1"));
        fails("nope", () -> query("select nope from w"));
    }

    static void cancel() throws Exception {
        var endless = "select count(*) from generate_series(1, 1000000000000000)";
        try (var statement = connection.createStatement()) {
            statement.setQueryTimeout(1);
            fails("", () -> statement.executeQuery(endless).next());
        }
        var running = "select count(*) from system.queries where state = 'running' and sql = '" + endless + "'";
        for (int tries = 0; !query(running).equals(List.of("0")); tries++) {
            same(true, tries < 300);
            Thread.sleep(100);
        }
    }

    static String escaped(String name) throws SQLException {
        var escape = connection.getMetaData().getSearchStringEscape();
        return name.replace("_", escape + "_").replace("%", escape + "%");
    }

    static void execute(String sql) throws SQLException {
        try (var statement = connection.createStatement()) {
            statement.execute(sql);
        }
    }

    static List<String> query(String sql) throws SQLException {
        try (var statement = connection.createStatement()) {
            return column(statement.executeQuery(sql), 1);
        }
    }

    static List<String> column(ResultSet rows, int at) throws SQLException {
        var values = new ArrayList<String>();
        try (rows) {
            while (rows.next()) values.add(rows.getString(at));
        }
        return values;
    }

    static void same(Object expected, Object found) {
        if (!Objects.equals(expected, found)) throw new AssertionError("expected " + expected + ", found " + found);
    }

    static void fails(String cause, java.util.concurrent.Callable<?> work) {
        try {
            work.call();
        } catch (Exception failure) {
            for (Throwable link = failure; link != null; link = link.getCause()) {
                if (String.valueOf(link.getMessage()).contains(cause)) return;
            }
            throw new AssertionError("expected an error about " + cause, failure);
        }
        throw new AssertionError("expected an error about " + cause);
    }
}
