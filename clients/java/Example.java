// Creates a table, fills it in one batch and queries it.
//
//   java --add-opens=java.base/java.nio=ALL-UNNAMED -cp flight-sql-jdbc-driver-18.3.0.jar \
//       Example.java 'jdbc:arrow-flight-sql://127.0.0.1:50051?useEncryption=false'

import java.sql.DriverManager;
import java.sql.SQLException;
import java.util.Map;

public class Example {
    public static void main(String[] arguments) throws SQLException {
        // For a server with users, pass the name and password after the URL.
        try (var connection = DriverManager.getConnection(arguments[0])) {
            try (var statement = connection.createStatement()) {
                statement.execute("create or replace table example_cities (city text, millions double)");
            }
            try (var insert = connection.prepareStatement("insert into example_cities values (?, ?)")) {
                for (var city : Map.of("Oslo", 0.7, "Lima", 10.1, "Pune", 7.2).entrySet()) {
                    insert.setString(1, city.getKey());
                    insert.setDouble(2, city.getValue());
                    insert.addBatch();
                }
                insert.executeBatch();
            }
            try (var query = connection.prepareStatement("select city from example_cities where millions > ?")) {
                query.setDouble(1, 5);
                for (var rows = query.executeQuery(); rows.next(); ) {
                    System.out.println(rows.getString("city"));
                }
            }
        }
    }
}
