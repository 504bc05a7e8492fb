"""Appends to a table, lists the tables and runs a query, with nothing but pyarrow.

pip install pyarrow
python plain_flight.py grpc://127.0.0.1:50051
"""

import sys

import pyarrow as pa
from pyarrow import flight

cities = pa.table({"city": ["Oslo", "Lima", "Pune"], "millions": [0.7, 10.1, 7.2]})

# For a server with users, pass this to each call:
#   flight.FlightCallOptions(headers=[client.authenticate_basic_token(user, password)])
with flight.connect(sys.argv[1]) as client:
    writer, _ = client.do_put(flight.FlightDescriptor.for_path("example_cities"), cities.schema)
    with writer:
        writer.write_table(cities)

    print([info.descriptor.path for info in client.list_flights()])
    sql = "select city from example_cities where millions > 5"
    print(client.do_get(flight.Ticket(sql)).read_all())
