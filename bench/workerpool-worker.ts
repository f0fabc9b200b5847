import workerpool from "workerpool";
import { burn, double, total } from "./work.ts";

workerpool.worker({ burn, double, total });
