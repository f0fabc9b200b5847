// The requests of the http suite, as the bytes to send.

/** A POST of `body`. */
export function post(body: Buffer, type = "application/octet-stream"): Buffer {
  const head = `POST / HTTP/1.1\r\nHost: bench\r\nContent-Type: ${type}\r\nContent-Length: ${body.length}\r\n\r\n`;
  return Buffer.concat([Buffer.from(head), body]);
}

/** A JSON array of records, each of about 100 bytes. */
export function records(bytes: number): Buffer {
  const record = (id: number) => ({
    id,
    name: `user ${id}`,
    email: `user${id}@example.com`,
    score: id / 8,
    tags: ["a", "b"],
  });
  return Buffer.from(JSON.stringify(Array.from({ length: Math.ceil(bytes / 100) }, (_, id) => record(id))));
}

function multipart(bytes: number): Buffer {
  const head = '--edge\r\nContent-Disposition: form-data; name="file"; filename="a.bin"\r\n\r\n';
  const body = Buffer.concat([
    Buffer.from(head),
    Buffer.alloc(bytes, "abc"),
    Buffer.from("\r\n--edge--\r\n"),
  ]);
  return post(body, "multipart/form-data; boundary=edge");
}

/** Makes a request with a body of about `bytes`. */
export const UPLOADS = {
  multipart,
  records: (bytes: number): Buffer => post(records(bytes), "application/json"),
  "empty objects": (bytes: number): Buffer =>
    post(Buffer.from(`[${"{},".repeat(bytes / 3)}{}]`), "application/json"),
};

/** An upload that the client makes itself, so that the server's memory holds none of it. */
export interface Upload {
  kind: keyof typeof UPLOADS;
  bytes: number;
}
