/** docferry's class of the driver's connections: how bytes enter and leave a socket, and what a broken one reports. */
import type { EventEmitter } from 'node:events';
import type { OnReadOpts, Socket } from 'node:net';
import type { Readable } from 'node:stream';
import type { Document, MongoNetworkError } from 'mongodb';
import { type DriverName, modulesOf } from './driver-modules.js';
import { ReplyFramer } from './reply-framer.js';

interface Request {
  command?: Document;
  toBin(): Uint8Array[];
}

interface WriteOptions {
  agreedCompressor?: string;
}

/** It emits `close` once, after which `throwIfAborted` throws what ended it. */
interface ConnectionInternals extends EventEmitter {
  socket: Socket;
  /** Gives the driver whole messages. */
  messageStream: Readable;
  onError(error: Error): void;
  onClose(): void;
  throwIfAborted(): void;
  writeCommand(request: Request, options: WriteOptions): Promise<void>;
}

export type ConnectionClass = new (socket: Socket, options: ConnectOptions) => ConnectionInternals;

interface ConnectOptions {
  connectionType?: ConnectionClass;
  compressors?: string[];
  proxyHost?: string;
  onread?: OnReadOpts;
  /** Called with the connection, before its handshake. */
  onCreated?: (connection: ConnectionInternals) => void;
}

interface Connector {
  connect: (options: ConnectOptions) => Promise<ConnectionInternals>;
  LEGAL_TCP_SOCKET_OPTIONS: string[];
}

const UNCOPIED_BYTES = 256 * 1024;
const TLS_SLICE_BYTES = 256 * 1024;

/** Call it once for each driver. `mayEndInPage` says whether a command is one of docferry's raw ones. */
export function connectionClassFor(driver: DriverName, mayEndInPage: (command: Document) => boolean): ConnectionClass {
  const modules = modulesOf(driver);
  const { Connection } = modules.connection as { Connection: ConnectionClass };
  const errors = modules.main as { MongoNetworkError: typeof MongoNetworkError };
  const uncopied = sendingPagesUncopied(Connection, mayEndInPage);
  const whole = driver === 'mongodb-compat' ? keepingEarlyReplies(uncopied) : uncopied;
  const own = reportingBrokenSockets(whole, errors.MongoNetworkError);
  readRepliesInPlace(modules.connect as Connector, own);
  return own;
}

/** Whenever and however a socket breaks, its request fails at once with the driver's network error. */
function reportingBrokenSockets(Connection: ConnectionClass, NetworkError: typeof MongoNetworkError): ConnectionClass {
  return class extends Connection {
    /** The older driver passes a socket's error on as it is, and then keeps the member's other dead connections. */
    override onError(error: Error): void {
      super.onError(error instanceof NetworkError ? error : new NetworkError(error.message, { cause: error }));
    }

    /**
     * The driver waits for the socket to drain. That throws the socket's bare error, or lasts for ever if either end
     * is closing. Once this resolves, the driver throws what ended the connection.
     */
    override writeCommand(request: Request, options: WriteOptions): Promise<void> {
      return new Promise((resolve, reject) => {
        const close = (): void => this.onClose();
        this.once('close', resolve);
        this.socket.once('end', close);
        void super
          .writeCommand(request, options)
          .then(resolve, reject)
          .finally(() => {
            this.off('close', resolve);
            this.socket.off('end', close);
          });
      });
    }
  };
}

/** The older driver listens only after the socket has drained, and drops a reply that comes sooner (NODE-6370). */
function keepingEarlyReplies(Connection: ConnectionClass): ConnectionClass {
  return class extends Connection {
    override async writeCommand(request: Request, options: WriteOptions): Promise<void> {
      this.messageStream.pause();
      await super.writeCommand(request, options);
      // The stream flows from the next tick on, and the driver listens before that.
      this.messageStream.resume();
    }
  };
}

function sendingPagesUncopied(
  Connection: ConnectionClass,
  mayEndInPage: (command: Document) => boolean,
): ConnectionClass {
  return class extends Connection {
    constructor(socket: Socket, options: ConnectOptions) {
      super(socket, options);
      options.onCreated?.(this);
    }

    /** The driver joins a message into a new buffer. Of one that ends in a page, it is left only the last byte to send. */
    override async writeCommand(request: Request, options: WriteOptions): Promise<void> {
      if (!request.command || !mayEndInPage(request.command) || options.agreedCompressor !== 'none') {
        return super.writeCommand(request, options);
      }
      const parts = request.toBin();
      const page = parts.at(-1);
      if (!page || page.length < UNCOPIED_BYTES) return super.writeCommand({ toBin: () => parts }, options);
      this.socket.write(Buffer.concat(parts.slice(0, -1)));
      if ('encrypted' in this.socket) await writeInSlices(this, page.subarray(0, -1));
      else this.socket.write(page.subarray(0, -1));
      return super.writeCommand({ toBin: () => [page.subarray(-1)] }, options);
    }
  };
}

/** TLS encrypts all that it is given at once, into new memory. Slices reuse the same. */
async function writeInSlices(connection: ConnectionInternals, bytes: Uint8Array): Promise<void> {
  for (let start = 0; start < bytes.length; start += TLS_SLICE_BYTES) {
    const slice = bytes.subarray(start, start + TLS_SLICE_BYTES);
    if (await new Promise((resolve) => connection.socket.write(slice, resolve))) connection.onClose();
    connection.throwIfAborted();
  }
}

/**
 * The driver gathers a reply in pieces of 64 KB, and joins them. With `onread` the socket fills the reply's own memory.
 * A compressed reply is unpacked into new memory anyway, and the socket of a SOCKS proxy is not the driver's to make.
 */
function readRepliesInPlace(connector: Connector, own: ConnectionClass): void {
  const ordinary = connector.connect;
  connector.LEGAL_TCP_SOCKET_OPTIONS.push('onread');
  connector.connect = (options) => {
    const compresses = options.compressors?.some((name) => name !== 'none');
    if (options.connectionType !== own || compresses || options.proxyHost) return ordinary(options);
    let connection: ConnectionInternals | undefined;
    const framer = new ReplyFramer((message) => connection?.messageStream.push(message));
    const callback = (count: number): boolean => {
      try {
        framer.received(count);
        return true;
      } catch (error) {
        connection?.onError(error as Error);
        return false;
      }
    };
    const onread = { buffer: () => framer.nextSpace(), callback };
    return ordinary({ ...options, onread, onCreated: (created) => (connection = created) });
  };
}
