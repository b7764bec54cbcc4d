"""A client of nothing but pyzmq and msgpack."""

import itertools

import msgpack
import zmq


class Peer:
    def __init__(self, endpoint, code, **hello):
        self.socket = zmq.Context.instance().socket(zmq.DEALER)
        self.socket.linger = 0
        self.socket.rcvtimeo = 60_000
        self.socket.connect(endpoint)
        self.ids = itertools.count(1)
        self.session = None
        self.session = self.ask("hello", **hello)["session"]
        self.description = self.ask("load", code, size=len(code))
        self.module = self.description["module"]

    def header(self, op, **fields):
        return {"version": 1, "id": next(self.ids), "op": op, "session": self.session} | fields

    def send(self, op, *frames, **fields):
        header = self.header(op, **fields)
        self.socket.send_multipart([msgpack.packb(header), *frames])
        return header["id"]

    def receive(self):
        header, *self.frames = self.socket.recv_multipart()
        return msgpack.unpackb(header)

    def ask(self, op, *frames, **fields):
        sent = self.send(op, *frames, **fields)
        reply = self.receive()
        assert (reply["version"], reply["id"]) == (1, sent)
        return reply

    def call(self, function, *frames, **fields):
        return self.ask("call", *frames, module=self.module, function=function, **fields)

    def is_served(self):
        return self.call("divide", args=[7, 2])["result"] == 3


def failure(reply):
    return f"{reply['error']['status']}: {reply['error']['message']}"
